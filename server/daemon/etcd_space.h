#pragma once

#include "common/runtime/concurrency.h"
#include "server/daemon/etcd_client.h"

namespace lhrs {

// Keeps etcd within its quota. etcd keeps every old value until it is told to compact, and once its
// file has reached the quota, it raises the alarm NOSPACE and refuses writes. The remedies affect
// all users of the etcd, so each waits until it is needed.
class EtcdSpace {
 public:
  EtcdSpace(Runtime& runtime, EtcdClient& etcd) : runtime_(runtime), etcd_(etcd), lock_(runtime) {}

  // Compacts if space is getting short, and recovers if the alarm is up. To be called regularly.
  Task<Status> tend();
  // A call that takes space. It makes room first, and is repeated if the alarm refuses it.
  Task<EtcdClient::Answer> change(std::string path, boost::json::object body);

 private:
  Task<> make_room(size_t bytes);
  Task<Status> recover();
  Task<> read_quotas();
  Task<Status> read_quota(size_t endpoint);
  int64_t smallest_quota() const;
  Task<Status> compact_if_short(boost::json::value status);
  Task<Result<int64_t>> oldest_revision(int64_t newest);
  Task<Status> shrink(size_t endpoint);

  Runtime& runtime_;
  EtcdClient& etcd_;
  std::map<size_t, int64_t> quotas_;  // by endpoint, for those that tell
  Time next_quota_reading_;
  int64_t written_ = 0;                        // bytes, since etcd was last asked for its size
  int64_t kept_ = 0;                           // the fewest bytes in use since the last compaction
  std::map<size_t, int64_t> defragmented_at_;  // a revision for each endpoint
  Time full_until_;                            // recovery has failed, and rests
  Lock lock_;                                  // one remedy at a time
};

}  // namespace lhrs
