#include "server/coordinator/scrub/scrub_passes.h"

namespace lhrs {
namespace {

constexpr int kMostPassesSaved = 64;

// A split or merge does not read what it clones.
bool has_received(const GroupHealth& health, GroupId group, const ScrubPasses::Pass& pass) {
  return pass.begun != kNever && health.history(group).received_at >= pass.begun;
}

// Repairs add up over all passes of a group.
pb::ScrubProgress::Pass anew(const pb::ScrubProgress::Pass& last) {
  pb::ScrubProgress::Pass next;
  next.mutable_found()->set_repaired(last.found().repaired());
  return next;
}

}  // namespace

void add_to(pb::Scrubbed& total, const pb::Scrubbed& part) {
  total.set_checked(total.checked() + part.checked());
  total.set_repaired(total.repaired() + part.repaired());
  total.set_lost(total.lost() + part.lost());
}

ScrubPasses::ScrubPasses(const ClusterMap& map, const pb::ScrubProgress& saved, Time now) {
  // A merge since then may have brought unread records into a finished group.
  const auto& files = map.volume().files();
  for (int file = 0; file < std::min(saved.buckets_size(), files.size()); ++file) {
    if (files[file].buckets() < saved.buckets(file)) return;
  }
  if (saved.passes().empty()) return;
  earlier_ = saved.found();
  for (const auto& [group, view] : map.views()) {
    if (group >= id_of(saved.passes(0).group())) break;
    passes_[group].state.set_finished(true);
    passes_[group].begun = now;
  }
  for (const pb::ScrubProgress::Pass& state : saved.passes())
    passes_[id_of(state.group())] = {state, now};
  // So may a split, into the groups of the new buckets.
  for (auto& [group, pass] : passes_) {
    const int file = raw(group.file);
    if (file < std::min(saved.buckets_size(), files.size()) &&
        files[file].buckets() > saved.buckets(file) &&
        (group.number + 1) * group.size > saved.buckets(file))
      pass = {anew(pass.state)};
  }
}

std::map<GroupId, ScrubPasses::Pass*> ScrubPasses::due(const GroupHealth& health) {
  std::map<GroupId, Pass*> found;
  for (const auto& [group, view] : health.map.views()) {
    Pass& pass = passes_[group];
    if (has_received(health, group, pass)) pass = {anew(pass.state)};
    if (!pass.state.finished()) found[group] = &pass;
  }
  return found;
}

pb::ScrubProgress ScrubPasses::progress(const GroupHealth& health) const {
  pb::ScrubProgress saved;
  *saved.mutable_found() = earlier_;
  for (const pb::FileState& file : health.map.volume().files()) saved.add_buckets(file.buckets());
  for (const auto& [group, view] : health.map.views()) {
    if (saved.passes_size() == kMostPassesSaved) break;
    const auto found = passes_.find(group);
    pb::ScrubProgress::Pass state;
    if (found != passes_.end())
      state = has_received(health, group, found->second) ? anew(found->second.state)
                                                         : found->second.state;
    if (saved.passes().empty() && state.finished()) {
      add_to(*saved.mutable_found(), state.found());
    } else if (saved.passes().empty() || !state.cursors().empty()) {
      *state.mutable_group() = to_message(group);
      *saved.add_passes() = std::move(state);
    }
  }
  return saved;
}

pb::Scrubbed ScrubPasses::total() const {
  pb::Scrubbed sum = earlier_;
  for (const auto& [group, pass] : passes_) add_to(sum, pass.state.found());
  return sum;
}

}  // namespace lhrs
