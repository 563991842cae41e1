#pragma once

#include "server/coordinator/scheme_rules.h"

namespace lhrs {

// What a witness writes as a stand-in can only be read back with the other lanes and the parity
// file. So all groups together can do without one lane, and without none while that file is
// damaged.
class LaneDamage final : public FailoverRules {
 public:
  // `given_up`: the volume is about to be marked as unprotected.
  LaneDamage(const GroupHealth& health, bool given_up);

  bool may_do_without(const pb::View& view, const pb::Seat& seat) override;
  bool is_beyond_parity(const pb::View& view) const override;

  bool parity_is_damaged() const { return parity_is_damaged_; }
  // In some column, a witness stands in or is about to.
  bool lacks_data() const { return !lacking_.empty(); }
  size_t damaged_lanes() const { return damaged_.size() + (parity_is_damaged_ ? 1 : 0); }

 private:
  GroupHealth health_;
  std::set<Position> damaged_;  // columns in which some bucket is not complete
  std::set<Position> lacking_;
  std::set<Position> left_out_;  // a witness has been given the column, and may have taken writes
  bool parity_is_damaged_;
};

// Makes the view change fail without the data buckets that LaneDamage has counted on.
void constrain_to_lanes(const GroupHealth& health, const pb::View& old, ViewPlan& plan);

}  // namespace lhrs
