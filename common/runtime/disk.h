#pragma once

#include <functional>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "common/base/bytes.h"
#include "common/runtime/task.h"

namespace lhrs {

// The disk can no longer be trusted, so the daemon must stop using it. It is an exception so that
// no caller can retry a failed sync into a success.
class DiskFailure : public std::runtime_error {
 public:
  enum class Kind : uint8_t { kBroken, kCorrupt, kFull };
  DiskFailure(Kind kind, const std::string& what) : std::runtime_error(what), kind_(kind) {}
  Kind kind() const { return kind_; }

 private:
  Kind kind_;
};

class WriteBatch {
 public:
  enum class Action : uint8_t { kPut, kErase, kErasePrefix, kHold };
  struct Entry {
    Action action;
    std::string key;
    Bytes value;
  };

  void add(Entry entry) { entries_.push_back(std::move(entry)); }
  void put(std::string key, Bytes value = {}) {
    entries_.push_back({Action::kPut, std::move(key), std::move(value)});
  }
  // For a node's journal only: a value that is never logged, and so is gone after a crash.
  void hold(std::string key, Bytes value) {
    entries_.push_back({Action::kHold, std::move(key), std::move(value)});
  }
  void erase(std::string key) { entries_.push_back({Action::kErase, std::move(key), {}}); }
  void erase_prefix(std::string prefix) {
    entries_.push_back({Action::kErasePrefix, std::move(prefix), {}});
  }
  const std::vector<Entry>& entries() const { return entries_; }

 private:
  std::vector<Entry> entries_;
};

struct DiskSpace {
  uint64_t total = 0;
  uint64_t free = 0;
  uint64_t device = 0;  // equal for folders of one machine that share their space
};

// A range of a file. Without a length: an entry of the index, and `offset` more that follow it.
struct DiskRead {
  std::string name;
  uint64_t offset = 0;
  uint64_t length = 0;
  auto operator<=>(const DiskRead&) const = default;
};

// An exception, so that code which reads need not know whether it may wait.
struct CacheMiss : std::exception {
  explicit CacheMiss(DiskRead read) : read(std::move(read)) {}
  DiskRead read;
};

// A daemon's folder: an ordered index, two logs and some sparse files. A write survives the death
// of the process at once, and a power cut after the matching sync. Any method may throw
// DiskFailure.
class Disk {
 public:
  // Returns false to stop. It must not write.
  using Visitor = std::function<bool(std::string_view key, std::string_view value)>;

  virtual ~Disk() = default;

  virtual std::optional<std::string> get(std::string_view key) = 0;
  virtual void scan(std::string_view from, std::string_view to, const Visitor& visit) = 0;
  // Atomic. A power cut keeps a prefix of the batches.
  virtual void write(const WriteBatch& batch) = 0;
  // The same while the thread does other work. One at a time.
  virtual Task<> write_aside(WriteBatch batch) = 0;
  virtual Task<> sync_index() = 0;
  // Gives the space of erased entries back.
  virtual Task<> compact_index() = 0;

  // `log` is 0 or 1. Zeros, or what was written there earlier, may follow the last write. A power
  // cut keeps any part of what was not synced.
  virtual Bytes read_log(uint32_t log) = 0;
  virtual void write_log(uint32_t log, uint64_t offset, ByteView bytes) = 0;
  virtual Task<> sync_log(uint32_t log) = 0;
  // Gives back the space from `size` on.
  virtual void shrink_log(uint32_t log, uint64_t size) = 0;

  // What is missing or unreadable reads as zeros, for the caller's checksum to catch.
  virtual void read_file(const std::string& name, uint64_t offset, ByteSpan out) = 0;
  // False if there is no room. A power cut keeps any part of what was not synced.
  [[nodiscard]] virtual bool write_file(const std::string& name, uint64_t offset,
                                        ByteView bytes) = 0;
  virtual void punch_file(const std::string& name, uint64_t offset, uint64_t length) = 0;
  // Punches ranges that nobody uses, while the thread does other work.
  virtual Task<> discard(std::vector<DiskRead> ranges) = 0;
  virtual void remove_file(const std::string& name) = 0;
  virtual std::vector<std::string> list_files() = 0;
  // One at a time.
  virtual Task<> sync_files() = 0;

  virtual DiskSpace space() = 0;

  static constexpr uint64_t kEntriesPerFetch = 1024;
  // While it is set, `get`, `scan` and `read_file` throw CacheMiss in place of waiting for the
  // disk.
  bool cache_only = false;
  // Brings it into the cache, which may drop it again at any time.
  virtual Task<> fetch(DiskRead read) = 0;

  void scan_prefix(const std::string& prefix, const Visitor& visit) {
    scan(prefix, prefix_end(prefix), visit);
  }
};

// Parses a message that the daemon itself stored.
template <class Message>
Message parse_stored(std::string_view text) {
  Message message;
  if (!parse(text, message)) throw DiskFailure(DiskFailure::Kind::kCorrupt, "unreadable entry");
  return message;
}

}  // namespace lhrs
