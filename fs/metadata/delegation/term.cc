#include "fs/metadata/delegation/term.h"

#include "common/addressing/features.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// A mount that has been idle for so many lengths of a term delays nobody if it dies.
constexpr int kIdleLengths = 3;

}  // namespace

bool DelegationTerm::take() {
  if (phase_ == Phase::kNone && length_ > 0s &&
      has_feature(client_.locator().map().volume(), Feature::kDelegations)) {
    wanted_ = true;
    changed_.notify();
  }
  // Nobody can have begun to wait for a term that has no marks yet.
  if (phase_ == Phase::kUnused) {
    phase_ = Phase::kActive;
    valid_until_ = runtime_.now() + length_;
    failures_ = client_.failures();
    changed_.notify();
  }
  note_use();
  return is_valid();
}

// A bucket that has failed to answer may have lost power, and marks with it.
bool DelegationTerm::is_valid() {
  if (runtime_.now() >= valid_until_ || failures_ != client_.failures() || mount_ != client_.id())
    end();
  return phase_ == Phase::kActive;
}

void DelegationTerm::end() {
  if (phase_ != Phase::kActive) return;
  phase_ = Phase::kNone;
  on_end();
  changed_.notify();
}

Task<> DelegationTerm::run(std::function<Task<Status>()> may_begin, std::function<Task<>()> drain) {
  const auto drained = [&]() -> Task<Status> {
    co_await drain();
    co_return Ok{};
  };
  co_await changed_.until([this] { return wanted_; });
  for (;;) {
    const Status allowed = co_await may_begin();
    auto mailbox = allowed ? co_await begin() : allowed.error();
    if (!mailbox) {
      co_await runtime_.sleep(mailbox.is(Code::kConflict) ? 0s : length_ / 16);
      continue;
    }
    phase_ = Phase::kUnused;
    co_await await_use(*mailbox);
    if (phase_ == Phase::kUnused) {
      phase_ = Phase::kNone;
      continue;
    }

    std::vector<Task<Status>> endings;
    endings.push_back(await_end());
    endings.push_back(keep_valid(std::move(*mailbox)));
    std::ignore = co_await first_of(runtime_, std::exchange(endings, {}));
    end();
    endings.push_back(drained());
    endings.push_back(show_life());
    std::ignore = co_await first_of(runtime_, std::move(endings));
  }
}

Task<Result<Mailbox>> DelegationTerm::begin() {
  mount_ = client_.id();
  CO_LET(const Mailbox last, co_await Mailbox::read(transactor_, mount_));
  if (last.content.recalled() != 0) {
    reached("delegations recalled");
    ++runtime_.meters().recalls;
    contention_.note_recall(InodeId{last.content.recalled()});
  }
  pb::Mailbox next;
  next.set_term(number_ = std::max(number_, last.content.term()) + 1);
  co_return co_await last.replace(client_, transactor_, std::move(next));
}

Task<> DelegationTerm::await_use(const Mailbox& mailbox) {
  const auto used = [this]() -> Task<Status> {
    co_await changed_.until([this] { return phase_ != Phase::kUnused; });
    co_return Ok{};
  };
  const auto recalled = [&]() -> Task<Status> {
    for (;;) {
      const auto changed = co_await mailbox.changes(client_, 1s);
      if (changed && *changed) co_return Ok{};
      if (!changed) co_await runtime_.sleep(1s);
    }
  };
  std::vector<Task<Status>> endings;
  endings.push_back(used());
  if (always_listens) endings.push_back(recalled());
  std::ignore = co_await first_of(runtime_, std::move(endings));
}

Task<Status> DelegationTerm::await_end() {
  co_await changed_.until([this] { return phase_ != Phase::kActive; });
  co_return Ok{};
}

Task<Status> DelegationTerm::keep_valid(Mailbox mailbox) {
  while (runtime_.now() < used_at_ + kIdleLengths * length_) {
    const Time sent = runtime_.now();
    CO_LET(const bool changed, co_await mailbox.changes(client_, length_ / 4));
    if (changed || !is_valid()) break;
    valid_until_ = sent + length_;
  }
  co_return Ok{};
}

// Those who wait go on doing so while the mailbox keeps changing: through a failover, but not
// through an outage of buckets that they may not need.
Task<Status> DelegationTerm::show_life() {
  for (const Time end = runtime_.now() + length_; runtime_.now() < end;) {
    co_await runtime_.sleep(length_ / 4);
    const auto last = co_await Mailbox::read(transactor_, mount_);
    if (last && last->exists() && last->content.recalled() != 0)
      std::ignore = co_await last->replace(client_, transactor_, last->content);
  }
  for (;;) co_await runtime_.sleep(1h);
}

}  // namespace lhrs
