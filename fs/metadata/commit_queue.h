#pragma once

#include <deque>

#include "fs/metadata/unsynced_writes.h"

namespace lhrs {

// A transaction, with the inodes that must hear if it is undone.
struct Commit {
  Transaction transaction;
  std::set<std::pair<InodeId, UnsyncedWrites::Part>> subjects;
  bool may_wait = true;    // in a queue; otherwise the caller builds on its being in the store
  bool needs_room = true;  // within the quotas
};

// With `-o writeback`: the operations that have returned and are yet to commit. They do so in their
// order, many in one write. If one cannot, all after it are dropped too.
class CommitQueue {
 public:
  // Holds up what is queued after it, until it has an outcome.
  using Gate = std::shared_ptr<std::optional<Status>>;

  explicit CommitQueue(Runtime& runtime) : runtime_(runtime), changed_(runtime) {}

  bool empty() const { return entries_.empty(); }
  // As the queue will leave it.
  const Version* find(const std::string& name) const;

  // The records of the range that it changes, and whether each will exist.
  std::map<std::string, bool> find(const pb::NameRange& range) const;
  // False if there is none by the deadline.
  Task<bool> await_room(Time deadline);
  // All its records must have one hash.
  void add(Commit commit);
  Gate add_gate();
  void open(const Gate& gate, Status outcome);
  // Waits until all that was added so far has left the queue, either way.
  Task<Status> drain(Time deadline);
  // After operations were dropped, these fail once each: for a sync, and for a change of names. A
  // program such as gzip would otherwise go on to remove its input.
  Status report() { return std::exchange(untold_, Ok{}); }
  Status admit_change() { return std::exchange(refusal_, Ok{}); }
  uint64_t drops() const { return drops_; }

  std::function<Task<Status>(const Commit&)> send;
  std::function<void(const Commit&)> on_dropped;

 private:
  struct Entry {
    Commit commit;
    Gate gate;
  };
  struct Pending {
    Version version;
    uint64_t number = 0;  // of the last entry that writes it
  };

  void push(Entry entry);
  Task<> keep_sending();
  // Returns how many entries it stands for.
  size_t merge_front(Commit& merged) const;
  void pop(size_t count);
  Task<> drop_all(Error error);

  Runtime& runtime_;
  std::deque<Entry> entries_;
  std::map<std::string, Pending> pending_;
  uint64_t bytes_ = 0;
  uint64_t left_ = 0;  // entries, since the start
  uint64_t awaited_ = 0;
  size_t shut_gates_ = 0;
  uint64_t drops_ = 0;
  Status untold_ = Ok{};
  Status refusal_ = Ok{};
  Signal changed_;
  Scope sender_;
};

}  // namespace lhrs
