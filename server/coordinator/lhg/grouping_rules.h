#pragma once

#include "common/addressing/ranks.h"
#include "server/coordinator/lhg/lane_damage.h"
#include "server/coordinator/lhg/lanes.h"
#include "server/coordinator/lhg/parity_file_repair.h"

namespace lhrs {

// The coordinator's rules for LH*g, where all groups of `blocks` share one parity file.
class GroupingRules final : public SchemeRules {
 public:
  explicit GroupingRules(const TermContext& term);

  std::unique_ptr<PlacementRules> placement(const GroupHealth& health) const override {
    return std::make_unique<Lanes>(health);
  }
  std::unique_ptr<FailoverRules> failover(const GroupHealth& health) const override {
    return std::make_unique<LaneDamage>(health, parity_.given_up);
  }
  void constrain(const GroupHealth& health, const pb::View& old, ViewPlan& plan) const override {
    constrain_to_lanes(health, old, plan);
  }

  bool has_outside_parity(GroupId group) const override { return group.file == FileId::kBlocks; }
  bool lacks_outside_parity(const GroupHealth& health, GroupId group) const override;
  void outdate_outside_parity(pb::Volume& volume) const override { set_protection(volume, false); }
  // A bucket of another group may have taken a rank that an outdated copy still uses.
  bool keeps_outdated_copies(const ClusterMap& map, GroupId group) const override {
    return group.file != FileId::kBlocks || map.file(group.file).buckets() <= group.size;
  }

  // The parity file does, while it is being encoded afresh.
  bool stands_still(const ClusterMap& map, FileId file) const override {
    return file == FileId::kParity && map.volume().unprotected();
  }
  // A rank names the group that gave it out, so groups are limited and never go.
  bool may_split(const ClusterMap& map, FileId file) const override {
    return file != FileId::kBlocks ||
           map.file(file).buckets() / map.file(file).group_size() < kMostOrigins;
  }
  bool may_merge(FileId file) const override { return file != FileId::kBlocks; }

  // The repair of the parity file checks it anyway.
  bool skips_scrub(const GroupHealth& health, GroupId group) const override {
    return group.file == FileId::kParity &&
           LaneDamage(health, parity_.given_up).parity_is_damaged();
  }
  // Nearly any two nodes share a record group.
  uint64_t groups_at_risk(uint64_t /*groups*/) const override { return UINT32_MAX; }
  void add_health(const GroupManager& groups, pb::VolumeStatus& status) const override;
  void add_work(pb::VolumeStatus& status) const override;

  Task<> run(GroupManager& groups, const std::deque<Growth>& growths) override;

 private:
  TermContext term_;
  ParityFileState parity_;
};

}  // namespace lhrs
