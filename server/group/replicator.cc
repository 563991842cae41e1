#include "server/group/replicator.h"

#include "common/addressing/settings.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {

Replicator::Replicator(Peers& peers, uint32_t column)
    : peers_(peers),
      shard_(peers.shard()),
      column_(column),
      committed_(applied()),
      stable_(applied()),
      work_(peers.runtime()),
      progress_(peers.runtime()),
      notice_(peers, column, progress_) {
  for (const pb::Seat* member : members_of(peers.view())) {
    const pb::Seat& seat = *member;
    if (seat.role() != pb::ABSENT && !peers.is_self(seat) &&
        shard_.scheme().covers(position_of(seat), column)) {
      followers_.push_back({seat, applied()});
    }
  }
}

void Replicator::start(Scope& scope) {
  for (Follower& follower : followers_) scope.spawn(feed(follower));
  scope.spawn(keep_stable());
  notice_.start(scope);
}

template <class Condition>
Task<Status> Replicator::await(Condition holds) {
  const Time deadline = peers_.patience();
  while (!holds()) {
    const Time now = peers_.runtime().now();
    if (now >= deadline) co_return unavailable("the bucket's group does not answer");
    co_await progress_.wait(std::min(deadline, now + kLease / 4));
  }
  co_return Ok{};
}

DeltaNumber Replicator::submit(Delta delta, std::vector<std::string> names) {
  require(!retired_ && notice_.given());
  const DeltaNumber number = applied() + 1;
  delta.message.set_number(raw(number));
  for (pb::CellChange& change : *delta.message.mutable_changes()) {
    if (!change.cell().has_key() || change.cell().has_stamp()) continue;
    *change.mutable_cell()->mutable_stamp() = make_stamp(peers_.epoch(), number);
  }
  shard_.apply(column_, delta);
  for (const std::string& name : names) pending_names_[name] = number;
  pending_.push_back({std::move(delta), std::move(names)});
  commit_acknowledged();
  work_.notify();
  return number;
}

void Replicator::vouch_for_last(pb::Voucher voucher) {
  if (followers_.empty()) return;
  require(pending_.back().delta.number() == VoucherQueue::number_of(voucher));
  // A follower's voucher shows that this member has applied it too, but not that it has synced.
  voucher.set_member(followers_.size());
  voucher.set_members(followers_.size() + (voucher.sync() ? 1 : 0));
  if (voucher.sync()) vouchers_.add(voucher);
  pending_.back().voucher = std::move(voucher);
}

void Replicator::vouch_for_proposal(pb::Voucher voucher) const {
  if (followers_.empty()) return;
  voucher.set_member(raw(peers_.context().node));
  voucher.set_members(followers_.size() + 1);
  voucher.mutable_answer()->mutable_position()->set_proposed(true);
  peers_.context().send_voucher(std::move(voucher));
}

Task<Status> Replicator::committed(DeltaNumber number) {
  require(number <= applied());
  return await([this, number] { return committed_ >= number; });
}

Task<Status> Replicator::stable(DeltaNumber number) {
  require(number <= applied());
  if (number > std::max(stable_, wanted_stable_)) {
    wanted_stable_ = number;
    work_.notify();
  }
  return await([this, number] { return std::min(stable_, committed_) >= number; });
}

DeltaNumber Replicator::in_flight(const std::string& name) const {
  const auto found = pending_names_.find(name);
  return found == pending_names_.end() ? DeltaNumber{} : found->second;
}

DeltaNumber Replicator::in_flight(const pb::NameRange& range) const {
  DeltaNumber last{};
  for (auto next = pending_names_.lower_bound(range.from());
       next != pending_names_.end() && (range.to().empty() || next->first < range.to()); ++next) {
    last = std::max(last, next->second);
  }
  return last;
}

// Renews the lease only while it is used, so that an idle group sends nothing.
bool Replicator::leased() {
  if (retired_) return false;
  const Time now = peers_.runtime().now();
  Time until = notice_.leased_until();
  for (const Follower& follower : followers_) until = std::min(until, follower.leased_until);
  if (until < now + kLease / 2 && now >= nudged_at_ + kLease / 8) {
    nudge();
    notice_.renew_lease();
  }
  return now < until;
}

void Replicator::nudge() {
  nudged_at_ = peers_.runtime().now();
  for (Follower& follower : followers_) follower.nudged = true;
  work_.notify();
}

Task<Status> Replicator::readable() {
  return await([this] { return leased() || peers_.runtime().now() < reads_until_; });
}

Task<Status> Replicator::writable() {
  if (retired_) co_return unavailable("the bucket's group is changing");
  if (!co_await shard_.store().await_room(peers_.patience())) {
    co_return unavailable("the node's disk lags behind");
  }
  notice_.give();
  co_return co_await await([this] {
    return leased() && notice_.given() && !log_is_long(limits_.longest_log) &&
           std::ranges::none_of(followers_, &Follower::overrun);
  });
}

bool Replicator::log_is_long(uint64_t records) const {
  if (settled() >= applied()) return false;
  if (shard_.store().is_crowded() || std::ranges::any_of(followers_, &Follower::crowded)) {
    reached("log kept short for a crowded journal");
    return true;
  }
  return shard_.column(column_).log.bytes() >= records * shard_.store().ranks().largest_record();
}

bool Replicator::log_is_filling() const { return log_is_long(limits_.log_to_flush); }

void Replicator::keep_log_after(DeltaNumber number) {
  kept_after_ = number;
  shard_.trim(column_, settled(), true);
  nudge();
  progress_.notify();
}

bool Replicator::full() const {
  return shard_.store().full() || std::ranges::any_of(followers_, &Follower::full);
}

void Replicator::allow_reads(Time until) {
  reads_until_ = until;
  progress_.notify();
}

void Replicator::retire() {
  retired_ = true;
  reads_until_ = {};
}

Task<> Replicator::feed(Follower& follower) {
  for (;;) {
    while (follower.acknowledged == applied() && !follower.nudged) co_await work_.wait();
    follower.nudged = false;
    pb::MemberRequest request;
    pb::Append& append = *request.mutable_append();
    append.set_column(column_);
    append.set_stable(raw(settled()));
    Parts parts;
    DeltaNumber last = follower.acknowledged;
    while (last < applied() && last - follower.acknowledged < limits_.deltas_per_append &&
           total_size(parts) < kLargestRecord) {
      const Pending& next = pending_.at(last - committed_);
      require(next.delta.number() == ++last);
      pack(next.delta, append, parts);
      if (next.voucher)
        (*append.add_vouchers() = *next.voucher).set_member(&follower - followers_.data());
    }
    const Time sent = peers_.runtime().now();
    const auto response = co_await peers_.call(follower.seat, std::move(request), std::move(parts));
    if (!response) {
      follower.nudged = true;
      co_await peers_.runtime().sleep(50ms);
      continue;
    }
    follower.acknowledged = last;
    follower.leased_until = sent + kLease;
    follower.full = response->reply.appended().full();
    follower.crowded = response->reply.appended().crowded();
    follower.overrun = response->reply.appended().overrun();
    if (follower.crowded) work_.notify();
    generation_seen_ =
        std::clamp(response->reply.appended().generation(), generation_seen_, kLastGeneration);
    commit_acknowledged();
    if (follower.overrun) {
      reached("writers held for a follower's disk");
      follower.nudged = true;
      co_await peers_.runtime().sleep(50ms);
    }
  }
}

void Replicator::commit_acknowledged() {
  DeltaNumber everywhere = applied();
  for (const Follower& follower : followers_)
    everywhere = std::min(everywhere, follower.acknowledged);
  for (; committed_ < everywhere; pending_.pop_front()) {
    ++committed_;
    for (const std::string& name : pending_.front().names) {
      if (in_flight(name) == committed_) pending_names_.erase(name);
    }
  }
  require(pending_.size() == applied() - committed_);
  progress_.notify();
}

Task<> Replicator::keep_stable() {
  Runtime& runtime = peers_.runtime();
  const auto unstable = [this] { return stable_ < applied(); };
  for (;;) {
    if (!co_await work_.until(unstable, runtime.now() + limits_.idle_after)) {
      shard_.trim(column_, settled(), true);
      nudge();
      co_await work_.until(unstable);
    }
    co_await work_.until([this] { return wanted_stable_ > stable_ || log_is_filling(); },
                         runtime.now() + limits_.stable_within);
    const DeltaNumber through = applied();
    std::vector<Task<Status>> flushes;
    flushes.reserve(followers_.size() + 1);
    for (const Follower& follower : followers_) flushes.push_back(flush(&follower, through));
    flushes.push_back(flush(nullptr, through));
    if (!co_await all_ok(runtime, std::move(flushes))) {
      co_await runtime.sleep(50ms);
      continue;
    }
    stable_ = through;
    shard_.trim(column_, settled(), false);
    progress_.notify();
  }
}

Task<Status> Replicator::flush(const Follower* follower, DeltaNumber through) {
  if (follower == nullptr) {
    co_await shard_.store().sync();
    vouchers_.note_synced(through);
    co_return Ok{};
  }
  pb::MemberRequest request;
  request.mutable_flush()->set_column(column_);
  request.mutable_flush()->set_through(raw(through));
  CO_TRY(co_await peers_.call(follower->seat, std::move(request)));
  co_return Ok{};
}

}  // namespace lhrs
