#pragma once

#include "fs/metadata/committer.h"
#include "fs/metadata/quota/realms.h"

namespace lhrs {

struct QuotaStanding {
  pb::Quota limits;
  int64_t bytes = 0;
  int64_t files = 0;
};

// Keeps one mount within the quotas. It reckons with the counters as it has last read them, and
// with all that it has added since. That errs on the safe side, so it reads them again before it
// refuses.
class Quotas {
 public:
  Quotas(Client& client, Transactor& transactor, Committer& committer)
      : client_(client),
        runtime_(client.runtime()),
        transactor_(transactor),
        committer_(committer),
        counting_(runtime_) {}

  // As Committer::commit, or EDQUOT.
  Task<Status> commit(Commit commit) {
    return commit.transaction.counts.empty() ? committer_.commit(std::move(commit))
                                             : commit_counted(std::move(commit));
  }
  // Sets room aside for writes that take the stored file up to `end`. Returns how far they may go,
  // or
  // EDQUOT if that is short of `least`.
  Task<Result<uint64_t>> reserve(InodeId id, pb::Inode stored, uint64_t least, uint64_t end);
  void release(InodeId id) { reserved_.erase(id); }
  // As the store has it now.
  Task<Result<QuotaStanding>> read(InodeId realm);

 private:
  struct Meter {
    int64_t others = 0;    // the counter as it was read, less `added` before that
    int64_t added = 0;     // by this mount, ever; what it takes off shows at the next reading
    int64_t admitted = 0;  // of commits that are under way
  };
  struct Realm {
    pb::Quota limits;
    std::map<Measure, Meter> meters;
    std::optional<Time> read_at;
    uint64_t reading = 0;  // the number of the one that counts
    bool is_being_read = false;
  };
  struct Reservation {
    pb::Inode stored;
    uint64_t end = 0;
  };

  Task<Status> commit_counted(Commit commit);
  Task<Status> admit(const Counts& growth);
  void note_stored(InodeId id, pb::Inode inode);
  int64_t room(InodeId realm, Measure measure);
  // Afterwards, a room of less than `wanted` is exact.
  Task<Status> look(InodeId realm, Measure measure, int64_t wanted);
  Task<Status> refresh(InodeId id);

  Client& client_;
  Runtime& runtime_;
  Transactor& transactor_;
  Committer& committer_;
  Lock counting_;  // commits share it, so that an exact reading sees all of each or nothing
  std::map<InodeId, Realm> realms_;
  std::map<InodeId, Reservation> reserved_;
  uint64_t readings_ = 0;
  Scope background_;
};

}  // namespace lhrs
