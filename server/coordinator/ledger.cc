#include "server/coordinator/ledger.h"

namespace lhrs {

Task<> Ledger::commit(std::vector<pb::View> views, VolumeChange change, RollChange change_roll) {
  const Lock::Guard guard = co_await lock_.exclusive();
  std::erase_if(views, [this](const pb::View& view) {
    const pb::View* known = map_.view(id_of(view.group()));
    return known != nullptr && known->epoch() > view.epoch();
  });
  for (bool last = false; !last;) {
    pb::MapUpdate update;
    pb::Volume& volume = *update.mutable_volume() = map_.volume();
    volume.set_version(term_ << 32 | ++versions_);
    for (; !views.empty() && std::cmp_less(update.views_size(), runtime_.limits().views_per_save);
         views.pop_back()) {
      views.back().set_version(volume.version());
      *update.add_views() = std::move(views.back());
    }
    last = views.empty();
    if (last && change) change(volume);
    if (last && change_roll) {
      change_roll(*update.mutable_roll() = map_.roll());
      update.mutable_roll()->set_version(volume.version());
    }
    saving_since_ = runtime_.now();
    if (const Status saved = co_await store_.save(update); !saved) depose(saved.error());
    saving_since_ = kNever;
    while (deposed_) co_await changed_.wait();
    map_.apply(update);
  }
  changed_.notify();
}

void Ledger::depose(Error reason) {
  if (!deposed_) deposed_ = std::move(reason);
  changed_.notify();
}

std::optional<Error> Ledger::deposed() const {
  if (!deposed_ && !store_.leading()) return unavailable("this coordinator has lost its election");
  return deposed_;
}

}  // namespace lhrs
