#pragma once

#include <deque>

#include "server/coordinator/growth/growth.h"
#include "server/coordinator/status/group_picture.h"
#include "server/coordinator/status/reliability_estimator.h"

namespace lhrs {

// Turns what the coordinator knows into the status that users see.
class StatusBuilder {
 public:
  StatusBuilder(const TermContext& term, const GroupManager& groups,
                const std::deque<Growth>& growths, const SchemeRules& scheme,
                const ReliabilityEstimator& estimator)
      : map_(term.map()),
        reports_(term.reports()),
        groups_(groups),
        growths_(growths),
        scheme_(scheme),
        estimator_(estimator) {}

  pb::VolumeStatus status() const;
  std::vector<GroupPicture> groups() const;

 private:
  void add_nodes(pb::VolumeStatus& status) const;
  void add_group(GroupId group, pb::VolumeStatus& status) const;
  void add_work(pb::VolumeStatus& status) const;
  void add_waits(pb::VolumeStatus& status) const;
  void add_reliability(pb::VolumeStatus& status) const;
  void add_safeguards(pb::VolumeStatus& status) const;

  const ClusterMap& map_;
  const NodeReports& reports_;
  const GroupManager& groups_;
  const std::deque<Growth>& growths_;
  const SchemeRules& scheme_;
  const ReliabilityEstimator& estimator_;
};

}  // namespace lhrs
