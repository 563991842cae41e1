#pragma once

#include <unordered_set>

#include "fs/metadata/delegation/term.h"

namespace lhrs {

// The inodes that are delegated to this mount. No other mount changes such an inode, or a name in
// such a directory, without ending the term first. The mark travels in a write that the mount makes
// anyway, and stays in the inode once it has lost its meaning.
class Delegations {
 public:
  // Orders the grant among the mount's requests; see RecordCache::Moment.
  struct Ticks {
    uint64_t sent = 0;
    uint64_t answered = 0;
  };

  Delegations(Client& client, Transactor& transactor);

  DelegationTerm& term() { return term_; }
  Contention& contention() { return contention_; }

  bool holds(InodeId id) { return find(id) != nullptr; }
  // Even readers recall it.
  bool may_buffer(InodeId id);
  // What the request of this tick has read or written of the inode is still so.
  bool covers(InodeId id, uint64_t tick);
  // The directory is known not to have this entry.
  bool lacks(const Key& entry);

  // The directory was made in this term, and all names that it was given are gone.
  bool is_empty(InodeId directory);
  // Marks an inode that is about to be written, unless others want it too.
  void mark(InodeId id, pb::Inode& inode, bool buffers);
  // For each record that the mount has written. `is_new` if it was not there before.
  void note_written(const Version& version, bool is_new, Ticks ticks);
  // Once for each operation that is done or queued, after `note_written`.
  void count_names(const Transaction& transaction);
  // Lists the directory in the background, as far as its misses pay for.
  void note_miss(InodeId directory);

 private:
  // All that a directory may have, up to some point of its listing.
  struct Entries {
    std::unordered_set<uint64_t> offsets;
    uint64_t listed_below = 0;
    std::optional<int64_t> count;  // of the names that it has
    uint64_t misses = 0;
    uint64_t next_page_at = 0;  // that many misses
  };
  struct Held {
    Ticks ticks;
    bool buffers = false;
    std::shared_ptr<Entries> entries;
  };

  Held* find(InodeId id);
  void note_inode(InodeId id, const Version& version, bool is_new, Ticks ticks);
  void add_entry(Entries& entries, const Key& key);
  void make_room();
  Task<> list_page(InodeId directory, std::shared_ptr<Entries> entries);

  Client& client_;
  Contention contention_;
  DelegationTerm term_;
  std::unordered_map<InodeId, Held> held_;
  size_t offsets_ = 0;  // added since all were forgotten
  Scope listings_;
};

}  // namespace lhrs
