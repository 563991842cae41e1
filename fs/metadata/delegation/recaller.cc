#include "fs/metadata/delegation/recaller.h"

#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {

bool Recaller::is_in_the_way(const pb::Inode& inode, Need need, Time as_of) const {
  const pb::Delegation& delegation = inode.delegation();
  if (!inode.has_delegation() || delegation.mount() == client_.id() || client_.as_of() != 0 ||
      (need == Need::kToRead && !delegation.buffers()))
    return false;
  const auto found = mounts_.find(delegation.mount());
  if (found == mounts_.end()) return true;
  const Known& holder = found->second;
  // A change is checked as it commits.
  if (need == Need::kToChange) return holder.term <= delegation.term();
  return holder.term <= delegation.term() || holder.since > as_of;
}

bool Recaller::awaits_late_holder(const pb::Inode& inode) const {
  // By then it has woken, or has lost its lease.
  constexpr Duration kLongestFreeze = 1min;
  const auto found = mounts_.find(inode.delegation().mount());
  return inode.delegation().buffers() && found != mounts_.end() && found->second.lapsed &&
         runtime_.now() < found->second.since + kLongestFreeze;
}

Recaller::Known& Recaller::known(uint64_t mount) {
  constexpr size_t kMostRemembered = 65536;
  if (mounts_.size() >= kMostRemembered) mounts_.clear();
  return mounts_[mount];
}

Duration Recaller::time_waited() const {
  return recalls_ == 0 ? waited_ : waited_ + (runtime_.now() - waiting_since_);
}

Task<Status> Recaller::recall(InodeId id, pb::Delegation delegation, Need need) {
  if (known(delegation.mount()).term > delegation.term()) co_return Ok{};
  if (recalls_++ == 0) waiting_since_ = runtime_.now();
  const Finally count([this] {
    if (--recalls_ == 0) waited_ += runtime_.now() - waiting_since_;
  });
  Time heard_at = runtime_.now();
  std::vector<Task<Status>> endings;
  endings.push_back(ask_through_lease ? await_without_writing(id, delegation)
                                      : await_next_term(id, delegation, heard_at));
  endings.push_back(
      give_up(delegation.mount(), ask_through_lease ? Need::kToRead : need, heard_at));
  co_return co_await first_of(runtime_, std::move(endings));
}

// A volume that takes no writes must stay readable. A holder that is well has sent all by then.
Task<Status> Recaller::give_up(uint64_t mount, Need need, const Time& heard_at) {
  const Duration silence = patience_ * 9 / 8;
  const Time deadline = runtime_.now() + client_.io_timeout() + silence;
  while (runtime_.now() < deadline) {
    if (need == Need::kToRead &&
        runtime_.now() >= heard_at + (known(mount).unreachable ? silence / 16 : silence)) {
      reached("reader did without a recall");
      known(mount).unreachable = true;
      co_return Ok{};
    }
    co_await runtime_.sleep(silence / 32 + 1ms);
  }
  co_return unavailable("another mount cannot send what it has buffered");
}

bool Recaller::note_term(const Mailbox& mailbox, const pb::Delegation& delegation) {
  const uint64_t term = mailbox.exists() ? mailbox.content.term() : UINT64_MAX;
  if (term <= delegation.term()) return false;
  Known& holder = known(delegation.mount());
  if (term > holder.term) holder = {term, runtime_.now(), mailbox.content.lapsed()};
  return true;
}

// It cannot depose a holder that is silent, and takes its term for lapsed only for its own reads.
Task<Status> Recaller::await_without_writing(InodeId id, pb::Delegation delegation) {
  CO_LET(Mailbox mailbox, co_await Mailbox::read(transactor_, delegation.mount()));
  if (note_term(mailbox, delegation)) co_return Ok{};
  reached("recall put into a lease");
  CO_TRY(co_await ask_through_lease(id, delegation));
  while (!note_term(mailbox, delegation)) {
    CO_LET(const bool answered, co_await is_answered(mailbox));
    CO_LET(mailbox, co_await Mailbox::read(transactor_, delegation.mount()));
    if (!answered)
      mailbox.content.set_term(std::max(mailbox.content.term(), delegation.term() + 1));
  }
  co_return Ok{};
}

Task<Status> Recaller::await_next_term(InodeId id, pb::Delegation delegation, Time& heard_at) {
  for (bool asked = false;;) {
    auto mailbox = co_await Mailbox::read(transactor_, delegation.mount());
    if (mailbox && note_term(*mailbox, delegation)) {
      if (asked) contention_.note_recall(id);
      co_return Ok{};
    }
    asked = true;
    if (mailbox && mailbox->content.recalled() == 0) {
      pb::Mailbox next = mailbox->content;
      next.set_recalled(raw(id));
      mailbox = co_await mailbox->replace(client_, transactor_, std::move(next));
    }
    if (mailbox) known(delegation.mount()).unreachable = false;
    const Result<bool> answered = mailbox ? co_await is_answered(*mailbox) : mailbox.error();
    if (answered) heard_at = runtime_.now();
    if (answered && !*answered) {
      reached("holder deposed");
      pb::Mailbox next;
      next.set_term(delegation.term() + 1);
      next.set_lapsed(true);
      std::ignore = co_await mailbox->replace(client_, transactor_, std::move(next));
    }
    // Neither a short I/O timeout nor a race with the holder ends the wait.
    if (answered.is(Code::kUnavailable)) {
      co_await runtime_.sleep(patience_ / 64 + 1ms);
    } else if (!answered.is(Code::kConflict)) {
      CO_TRY(answered);
    }
  }
}

Task<Result<bool>> Recaller::is_answered(Mailbox mailbox) {
  for (const Time deadline = runtime_.now() + patience_; runtime_.now() < deadline;) {
    CO_LET(const bool changed,
           co_await mailbox.changes(client_,
                                    std::min<Duration>(deadline - runtime_.now() + 1ms, 500ms)));
    if (changed) co_return true;
  }
  co_return false;
}

}  // namespace lhrs
