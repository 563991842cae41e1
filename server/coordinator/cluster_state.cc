#include "server/coordinator/cluster_state.h"

#include "common/addressing/admission/request_form.h"

namespace lhrs {

Epoch ClusterState::next_epoch() {
  require(epochs_ < UINT32_MAX);
  return Epoch{raw(term_) << 32 | ++epochs_};
}

Task<> ClusterState::commit(std::vector<pb::View> views, VolumeChange change,
                            NodeListChange change_nodes) {
  const Lock::Guard guard = co_await lock_.exclusive();
  co_await save(std::move(views), std::move(change), std::move(change_nodes));
}

Task<> ClusterState::commit_view(pb::View view) {
  waiting_.push_back(std::move(view));
  const uint64_t turn = views_saved_ + waiting_.size();
  const Lock::Guard guard = co_await lock_.exclusive();
  if (turn <= views_saved_) co_return;
  const auto count = std::ssize(waiting_);
  co_await save(waiting_, {}, {});
  waiting_.erase(waiting_.begin(), waiting_.begin() + count);
  views_saved_ += count;
}

Task<> ClusterState::save(std::vector<pb::View> views, VolumeChange change,
                          NodeListChange change_nodes) {
  std::erase_if(views, [this](const pb::View& view) {
    const pb::View* known = map_.view(id_of(view.group()));
    return known != nullptr && known->epoch() > view.epoch();
  });
  for (bool last = false; !last;) {
    pb::MapUpdate update;
    pb::Volume& volume = *update.mutable_volume() = map_.volume();
    volume.set_version(raw(term_) << 32 | ++versions_);
    require(volume.version() > map_.version());
    for (; !views.empty() && std::cmp_less(update.views_size(), runtime_.limits().views_per_save);
         views.pop_back()) {
      // Every node would refuse all further polls.
      require(is_well_formed(views.back()));
      views.back().set_version(volume.version());
      *update.add_views() = std::move(views.back());
    }
    last = views.empty();
    if (last && change) change(volume);
    if (last && change_nodes) {
      change_nodes(*update.mutable_node_list() = map_.node_list());
      update.mutable_node_list()->set_version(volume.version());
    }
    saving_since_ = runtime_.now();
    if (const Status saved = co_await store_.save(update); !saved) depose(saved.error());
    saving_since_ = kNever;
    while (deposed_) co_await changed_.wait();
    map_.apply(update);
  }
  changed_.notify();
}

void ClusterState::depose(Error reason) {
  if (!deposed_) deposed_ = std::move(reason);
  changed_.notify();
}

std::optional<Error> ClusterState::deposed() const {
  if (!deposed_ && !store_.leading()) return unavailable("this coordinator has lost its election");
  return deposed_;
}

}  // namespace lhrs
