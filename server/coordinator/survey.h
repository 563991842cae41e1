#pragma once

#include <deque>

#include "server/coordinator/forecast.h"
#include "server/coordinator/group_picture.h"
#include "server/coordinator/growth.h"
#include "server/coordinator/parity_keeper.h"

namespace lhrs {

// Turns what the coordinator knows into the status that users see.
class Survey {
 public:
  Survey(const ClusterMap& map, const Roster& roster, const Steward& steward,
         const std::deque<Growth>& growths, const ParityKeeper& keeper, const Forecast& forecast)
      : map_(map),
        roster_(roster),
        steward_(steward),
        growths_(growths),
        keeper_(keeper),
        forecast_(forecast) {}

  pb::VolumeStatus status() const;
  std::vector<GroupPicture> groups() const;

 private:
  void add_nodes(pb::VolumeStatus& status) const;
  void add_group(GroupId group, pb::VolumeStatus& status) const;
  void add_parity_file(pb::VolumeStatus& status) const;
  void add_work(pb::VolumeStatus& status) const;
  void add_waits(pb::VolumeStatus& status) const;
  void add_forecast(pb::VolumeStatus& status) const;

  const ClusterMap& map_;
  const Roster& roster_;
  const Steward& steward_;
  const std::deque<Growth>& growths_;
  const ParityKeeper& keeper_;
  const Forecast& forecast_;
};

}  // namespace lhrs
