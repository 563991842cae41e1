#include "server/coordinator/lhg/grouping_rules.h"

namespace lhrs {

GroupingRules::GroupingRules(const TermContext& term)
    : term_(term), parity_{.last_bypass = term.runtime.now()} {
  term.poller.on_poll = [this](pb::Poll& poll) {
    poll.set_bypass_parity(parity_.bypassed);
    poll.set_parity_is_full(parity_.full);
  };
}

bool GroupingRules::lacks_outside_parity(const GroupHealth& health, GroupId group) const {
  return has_outside_parity(group) && std::ranges::any_of(health.map.groups(), [&](GroupId other) {
           const pb::View* view = health.map.view(other);
           return other.file == FileId::kParity &&
                  (view == nullptr || health.members_in_sync(*view) == 0);
         });
}

// The parity file counts as the parity of `blocks`, whose own parity seats are only witnesses.
void GroupingRules::add_health(const GroupManager& groups, pb::VolumeStatus& status) const {
  pb::FileStatus& blocks = *status.mutable_files(raw(FileId::kBlocks));
  const pb::FileStatus& parity = status.files(raw(FileId::kParity));
  blocks.set_parity_buckets(parity.data_buckets());
  blocks.set_parity_bytes(parity.data_bytes());
  status.mutable_files()->RemoveLast();
  const LaneDamage damage(groups.health(), parity_.given_up);
  const size_t lanes = damage.damaged_lanes();
  // Also a lane that is whole again keeps the others from failing over until it serves.
  if (lanes == 0 && !damage.lacks_data()) return;
  status.set_tolerates(0);
  status.set_health(std::max(
      status.health(), lanes <= 1 ? pb::VolumeStatus::DEGRADED : pb::VolumeStatus::UNAVAILABLE));
  // Groups that may not fail over are not about to start.
  const WorkLeft& left = groups.work_left();
  if (lanes > 1 && left.failovers == 0 && left.holders.empty() && groups.is_up_to_date())
    status.set_serving(true);
}

void GroupingRules::add_work(pb::VolumeStatus& status) const {
  if (!parity_.activity.empty() && status.health() != pb::VolumeStatus::UNAVAILABLE)
    status.add_work(parity_.activity);
  if (!parity_.obstacle.empty()) status.add_blocked(parity_.obstacle);
}

Task<> GroupingRules::run(GroupManager& groups, const std::deque<Growth>& growths) {
  ParityFileRepair repair(term_, groups, growths.at(raw(FileId::kParity)), parity_);
  co_await repair.run();
}

}  // namespace lhrs
