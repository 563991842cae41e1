#pragma once

#include "server/recovery/decoder.h"

namespace lhrs {

// The ranks that background work must leave as they are for the rest of the epoch, since only a
// member that is absent could still repair a record there.
class EndangeredRanks {
 public:
  explicit EndangeredRanks(Peers& peers) : peers_(peers) {}

  const std::set<Rank>& known() const { return known_; }
  Task<Status> remove_from(std::vector<Rank>& ranks) {
    const auto is_known = [this](Rank rank) { return known_.contains(rank); };
    std::erase_if(ranks, is_known);
    CO_LET(std::set<Rank> found, co_await find_endangered(peers_, ranks));
    known_.merge(found);
    std::erase_if(ranks, is_known);
    co_return Ok{};
  }

 private:
  Peers& peers_;
  std::set<Rank> known_;
};

}  // namespace lhrs
