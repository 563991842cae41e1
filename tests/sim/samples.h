#pragma once

#include "tests/sim/cluster.h"

namespace lhrs::sim {

// Records of `blocks` whose content is known, beside those of any workload.
class Samples {
 public:
  explicit Samples(Cluster& cluster) : user_(cluster.world(), "sampler") {}

  Status put(uint64_t first, uint64_t end, size_t size = kBlockSize);
  Status erase(uint64_t first, uint64_t end);
  Status erase_all() { return erase(0, UINT64_MAX); }
  // How many are marked as lost, or cannot be decoded. Other bytes, or no record, are an error.
  Result<uint64_t> count_lost();
  Status check();
  // How many have their bucket on one of these nodes.
  uint64_t count_on(const std::vector<uint32_t>& nodes);
  std::string_view value(uint64_t number) const { return values_.at(number).text(); }
  User& user() { return user_; }

  bool syncs = true;

 private:
  Status for_each(uint64_t first, uint64_t end, const std::function<Task<Status>(uint64_t)>& call);
  Task<Status> write(uint64_t number, pb::Change::Kind kind, Bytes value);

  User user_;
  std::map<uint64_t, Bytes> values_;
};

}  // namespace lhrs::sim
