#pragma once

#include "common/runtime/concurrency.h"
#include "server/store/overlay.h"
#include "server/store/pages/claims.h"
#include "server/store/redo_log.h"

namespace lhrs {

// A node's ordered entries. A write costs one append to the log; the disk's index follows at
// checkpoints. Entries of the journal live for moments, and stay in memory and in the log alone.
class Tables {
 public:
  // The first byte of the journal's keys.
  static constexpr char kJournal = 'j';

  Tables(Runtime& runtime, Disk& disk);
  // Afterwards all that a former run left is on disk.
  Task<> open();

  std::optional<Bytes> get(std::string_view key) const;
  // Within the journal, or outside it.
  void scan(std::string_view from, std::string_view to, const Disk::Visitor& visit) const;
  void scan_prefix(const std::string& prefix, const Disk::Visitor& visit) const {
    scan(prefix, prefix_end(prefix), visit);
  }
  // Atomic. It survives the death of the process at once, and a power cut keeps a prefix.
  void write(const WriteBatch& batch);
  uint64_t journal_bytes() const { return journal_bytes_; }
  const SharedSync& syncs() const { return log_.syncs(); }
  // With the bytes that the batches have claimed.
  Task<> sync() { return claims_.all_confirmed() ? log_.sync() : sync_with_claims(); }
  Claims& claims() { return claims_; }
  // Of the disk's files.
  SharedSync& file_sync() { return file_sync_; }
  Time syncing_since() const {
    return std::min({syncs().busy_since(), file_sync_.busy_since(), index_syncing_since_});
  }

  // The log has grown by `bytes`, and by much more than a checkpoint would carry over. It may take
  // up to `spare` bytes more, so that the journal is written again less often.
  bool wants_checkpoint(uint64_t bytes, uint64_t spare) const;
  Task<> checkpoint();
  // Gives the space of the logs and of erased entries back.
  Task<> shrink();

 private:
  struct JournalValue {
    Bytes bytes;
    bool logged = false;
  };

  // Returns where the second segment starts, if there is one.
  std::optional<RedoLog::Start> replay();
  Task<> sync_with_claims();
  void apply(const WriteBatch& batch);
  void apply_to_journal(const WriteBatch::Entry& entry);
  Task<> start_anew();
  Task<> retire_segment(RedoLog::Start next);
  WriteBatch start_entry(uint64_t reaches) const;

  Runtime& runtime_;
  Disk& disk_;
  RedoLog log_;
  Claims claims_;
  SharedSync file_sync_;
  RedoLog::Start start_{1, 0};
  uint64_t carried_over_ = 0;
  Time index_syncing_since_ = kNever;
  std::map<std::string, JournalValue, std::less<>> journal_;
  uint64_t journal_bytes_ = 0;  // of its values
  Overlay recent_;
  Overlay retiring_;  // the changes of the previous segment, on their way to the index
  // What the index has last answered, by a hash of the key. A request asks for each several times.
  mutable std::array<std::pair<std::string, std::optional<Bytes>>, 1024> last_read_;
  Lock checkpointing_;
};

}  // namespace lhrs
