#pragma once

#include "fs/metadata/delegation/contention.h"
#include "fs/metadata/delegation/mailbox.h"

namespace lhrs {

// Ends the delegations of other mounts: by asking the holder, or by waiting its term out.
class Recaller {
 public:
  enum class Need : uint8_t { kToRead, kToChange };

  Recaller(Client& client, Transactor& transactor, Contention& contention)
      : client_(client),
        runtime_(client.runtime()),
        transactor_(transactor),
        contention_(contention) {}

  // For an inode that was read at `as_of` or later.
  bool is_in_the_way(const pb::Inode& inode, Need need, Time as_of) const;
  // Its holder was deposed, and may yet send changes that rest on the inode as it is.
  bool awaits_late_holder(const pb::Inode& inode) const;
  // For a mount that may not write to mailboxes: has the holder find the recall in its lease.
  std::function<Task<Status>(InodeId, pb::Delegation)> ask_through_lease;
  // The inode must be read again afterwards.
  Task<Status> recall(InodeId id, pb::Delegation delegation, Need need);
  // For which any recall has been under way, since the start.
  Duration time_waited() const;

 private:
  // Of another mount.
  struct Known {
    uint64_t term = 0;  // all before it have ended
    Time since;
    bool lapsed = false;
    bool unreachable = false;  // its mailbox; readers then give up sooner
  };

  Known& known(uint64_t mount);
  // Keeps `heard_at` at the last sign that the holder is at work.
  Task<Status> await_next_term(InodeId id, pb::Delegation delegation, Time& heard_at);
  Task<Status> await_without_writing(InodeId id, pb::Delegation delegation);
  // True if the term is over.
  bool note_term(const Mailbox& mailbox, const pb::Delegation& delegation);
  // False if the mailbox stays as it is until its holder's term must have lapsed.
  Task<Result<bool>> is_answered(Mailbox mailbox);
  Task<Status> give_up(uint64_t mount, Need need, const Time& heard_at);

  Client& client_;
  Runtime& runtime_;
  Transactor& transactor_;
  Contention& contention_;
  // Longer than a term by more than two clocks can drift.
  Duration patience_ = runtime_.limits().delegation_time * 8 / 7;
  std::unordered_map<uint64_t, Known> mounts_;
  size_t recalls_ = 0;  // under way
  Time waiting_since_;
  Duration waited_{};  // before that
};

}  // namespace lhrs
