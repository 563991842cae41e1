#pragma once

#include "fs/metadata/delegation/contention.h"
#include "fs/metadata/delegation/mailbox.h"

namespace lhrs {

// All delegations of a mount belong to its current term, and end with it. A term lasts for as long
// as the mount keeps seeing that its mailbox is unchanged, and never comes back once it has lapsed.
class DelegationTerm {
 public:
  DelegationTerm(Client& client, Transactor& transactor, Contention& contention)
      : client_(client),
        runtime_(client.runtime()),
        transactor_(transactor),
        contention_(contention),
        changed_(runtime_) {}

  // `may_begin` waits until a mailbox of this mount would be cleaned up after it. `drain` sends
  // what the mount has buffered, before others are told that the term has ended.
  Task<> run(std::function<Task<Status>()> may_begin, std::function<Task<>()> drain);

  // For a mark that is about to be sent. Without a term, it asks for one.
  bool take();
  // Once this is false, it stays so for this number.
  bool is_valid();
  uint64_t number() const { return number_; }
  void note_use() { used_at_ = runtime_.now(); }
  void end();
  // After `run` was cancelled.
  void close() {
    end();
    phase_ = Phase::kNone;
  }

  std::function<void()> on_end;
  // It also answers recalls between terms, so that a snapshot can ask without knowing of a mark.
  bool always_listens = false;

 private:
  enum class Phase : uint8_t { kNone, kUnused, kActive };

  Task<Result<Mailbox>> begin();
  Task<Status> keep_valid(Mailbox mailbox);
  // Ends when a mark is made, or when the term is recalled before that.
  Task<> await_use(const Mailbox& mailbox);
  Task<Status> await_end();
  Task<Status> show_life();

  Client& client_;
  Runtime& runtime_;
  Transactor& transactor_;
  Contention& contention_;
  Duration length_ = runtime_.limits().delegation_time;
  Phase phase_ = Phase::kNone;
  bool wanted_ = false;
  uint64_t mount_ = 0;
  uint64_t number_ = 0;
  uint64_t failures_ = 0;
  Time valid_until_;
  Time used_at_;
  Signal changed_;
};

}  // namespace lhrs
