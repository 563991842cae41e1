#pragma once

#include <deque>

#include "server/group/change_notice.h"
#include "server/group/voucher_queue.h"

namespace lhrs {

// The leader's side of one column's log. A Δ-record is applied here first; it is committed once
// every member that covers the column has applied it, and stable once all have it on disk.
// The waits fail with kUnavailable after a while, since a silent member needs a new epoch.
class Replicator {
 public:
  Replicator(Peers& peers, uint32_t column);
  void start(Scope& scope);

  DeltaNumber applied() const { return shard_.applied(column_); }
  // Numbers and stamps the Δ-record. `names` are those of the records whose value it changes.
  DeltaNumber submit(Delta delta, std::vector<std::string> names);
  // Right after a `submit`: each member is to send this to the client once it has that Δ-record.
  void vouch_for_last(pb::Voucher voucher);
  // The same for this member alone, at once, since the followers have the write from the client.
  void vouch_for_proposal(pb::Voucher voucher) const;
  Task<Status> committed(DeltaNumber number);
  Task<Status> stable(DeltaNumber number);
  DeltaNumber last_stable() const { return stable_; }
  // Notified when Δ-records become committed or stable.
  Signal& progress() { return progress_; }
  // From now on the logs also keep the stable Δ-records after this one, and writers wait for them.
  void keep_log_after(DeltaNumber number);
  // Writers will soon have to wait.
  bool log_is_filling() const;

  // The last Δ-record in flight that changes this name, or a name in the range; 0 if none does.
  DeltaNumber in_flight(const std::string& name) const;
  DeltaNumber in_flight(const pb::NameRange& range) const;

  // No later epoch can have started.
  Task<Status> readable();
  // The group answers, and keeps up.
  Task<Status> writable();
  bool full() const;
  // The highest generation of ranks that a follower has seen in any column.
  uint32_t generation_seen() const { return generation_seen_; }
  // The coordinator's own lease, for a group that cannot form a view.
  void allow_reads(Time until);
  // The epoch has ended, and the leases with it.
  void retire();

 private:
  struct Follower {
    pb::Seat seat;
    DeltaNumber acknowledged{};
    Time leased_until;
    bool nudged = false;
    bool full = false;
    bool crowded = false;
    bool overrun = false;
  };
  struct Pending {
    Delta delta;
    std::vector<std::string> names;
    std::optional<pb::Voucher> voucher;
  };

  Task<> feed(Follower& follower);
  Task<> keep_stable();
  Task<Status> flush(const Follower* follower, DeltaNumber through);
  void commit_acknowledged();
  DeltaNumber settled() const { return std::min(stable_, kept_after_); }
  bool leased();
  bool log_is_long(uint64_t records) const;
  void nudge();
  template <class Condition>
  Task<Status> await(Condition holds);

  Peers& peers_;
  Shard& shard_;
  const Limits& limits_ = peers_.runtime().limits();
  uint32_t column_;
  std::vector<Follower> followers_;
  std::deque<Pending> pending_;
  std::map<std::string, DeltaNumber> pending_names_;
  DeltaNumber committed_;
  DeltaNumber stable_;
  DeltaNumber wanted_stable_{};
  DeltaNumber kept_after_ = kLastDelta;
  Time reads_until_;
  Time nudged_at_;
  uint32_t generation_seen_ = 0;
  bool retired_ = false;
  Signal work_;
  Signal progress_;
  ChangeNotice notice_;
  VoucherQueue vouchers_{peers_.context()};
};

}  // namespace lhrs
