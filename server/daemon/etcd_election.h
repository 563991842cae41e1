#pragma once

#include "server/daemon/etcd_space.h"

namespace lhrs {

// The leader is whoever holds one key, which lives as long as its lease.
//
// The key holds TOKEN/N. The token names one leadership, and N counts its writes. Each write
// requires the same token with a lower N. So a copy of a write that etcd gets twice, or after a
// later write, or under another leader, changes nothing.
class EtcdElection {
 public:
  EtcdElection(Runtime& runtime, EtcdClient& etcd, EtcdSpace& space, std::string_view key)
      : runtime_(runtime), etcd_(etcd), space_(space), key_(to_base64(key)) {}

  // Fails with kConflict while another leads. Resign before each further attempt.
  Task<Status> stand();
  // False from some time before another can lead.
  bool leading() const { return runtime_.now() < leads_until_; }
  // Takes the steps of a transaction once, unless another leads. One write at a time.
  Task<Status> write(boost::json::array steps);
  Task<> resign();

 private:
  std::string next_stamp();
  Task<Status> add_lease();
  Task<Status> transact(boost::json::array conditions, boost::json::array steps, std::string field,
                        std::string value);
  Task<> keep_renewing();
  Task<> renew_at(size_t endpoint);
  Task<> keep_lease_fresh();
  Task<Status> change_lease();

  Runtime& runtime_;
  EtcdClient& etcd_;
  EtcdSpace& space_;
  std::string key_;
  std::string token_;
  uint64_t writes_ = 0;
  std::vector<std::string> leases_;  // two while the key moves from the first to the second
  int64_t raft_term_ = 0;            // the latest that a member has named
  int64_t granted_in_ = 0;           // the Raft term of the newest lease
  Time leads_until_;
  Scope duties_;
};

}  // namespace lhrs
