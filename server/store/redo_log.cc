#include "server/store/redo_log.h"

#include <map>

#include "common/base/ids.h"
#include "common/coding/checksum.h"

namespace lhrs {
namespace {

// A checksum of the rest, the length of the entries, and a mark: random in a segment's first
// record, and otherwise how much of the segment was on disk when the record was written.
constexpr size_t kChecksumSize = 8;
constexpr size_t kMarkAt = kChecksumSize + 8;
constexpr size_t kRecordHeadSize = kMarkAt + 8;
// An action, and the lengths of key and value.
constexpr size_t kEntryHeadSize = 1 + 2 + 4;
// In place of an action: a put whose value is the number of an earlier entry, an offset and a
// length.
constexpr uint64_t kPutSlice = 3;
constexpr size_t kSliceSize = 4 + 4 + 4;

// The long values of a batch so far, by their place in memory.
class EarlierValues {
 public:
  // How to write the value as a slice. If it is none, it is remembered as that of this entry.
  std::optional<std::string> as_slice(uint32_t entry, ByteView value) {
    if (value.size() <= 2 * kSliceSize) return std::nullopt;
    if (auto next = by_start_.upper_bound(value.data()); next != by_start_.begin()) {
      const auto& [start, earlier] = *--next;
      if (!std::less()(start + earlier.size, value.data() + value.size())) {
        std::string slice;
        append_number(slice, earlier.entry, 4);
        append_number(slice, value.data() - start, 4);
        append_number(slice, value.size(), 4);
        return slice;
      }
    }
    by_start_[value.data()] = {entry, value.size()};
    return std::nullopt;
  }

 private:
  struct Value {
    uint32_t entry;
    size_t size;
  };
  std::map<const uint8_t*, Value> by_start_;
};

DiskFailure garbled() { return {DiskFailure::Kind::kCorrupt, "a record of the log is garbled"}; }

Bytes slice_in(const WriteBatch& batch, std::string_view slice) {
  if (slice.size() != kSliceSize || number_at(slice, 0, 4) >= batch.entries().size())
    throw garbled();
  const Bytes& whole = batch.entries()[number_at(slice, 0, 4)].value;
  if (number_at(slice, 4, 4) + number_at(slice, 8, 4) > whole.size()) throw garbled();
  return whole.slice(number_at(slice, 4, 4), number_at(slice, 8, 4));
}

// Empty if the log ends inside it.
std::string_view record_at(std::string_view log, size_t offset) {
  if (log.size() - offset < kRecordHeadSize) return {};
  const uint64_t length = number_at(log, offset + kChecksumSize);
  return length > log.size() - offset - kRecordHeadSize
             ? ""
             : log.substr(offset, kRecordHeadSize + length);
}

bool is_intact(std::string_view record, uint64_t seed) {
  return !record.empty() && hash_bytes(record.substr(kChecksumSize), seed) == number_at(record, 0);
}

WriteBatch batch_in(std::string_view record) {
  WriteBatch batch;
  for (std::string_view rest = record.substr(kRecordHeadSize); !rest.empty();) {
    const size_t key_size = number_at(rest, 1, 2);
    const size_t value_size = number_at(rest, 3, 4);
    const uint64_t action = number_at(rest, 0, 1);
    if (kEntryHeadSize + key_size + value_size > rest.size() || key_size == 0 || action > kPutSlice)
      throw garbled();
    std::string key(rest.substr(kEntryHeadSize, key_size));
    const std::string_view value = rest.substr(kEntryHeadSize + key_size, value_size);
    if (action == kPutSlice) {
      batch.put(std::move(key), slice_in(batch, value));
    } else {
      batch.add({static_cast<WriteBatch::Action>(action), std::move(key), Bytes::copy_of(value)});
    }
    rest.remove_prefix(kEntryHeadSize + key_size + value_size);
  }
  return batch;
}

// A power cut tears only what was not synced, so a later record may prove that it was rot.
bool was_synced(std::string_view log, size_t bad, uint64_t salt) {
  for (size_t at = bad; record_at(log, at).size() > kRecordHeadSize;) {
    const uint64_t seed = number_at(log, at) + salt;
    at += record_at(log, at).size();
    if (is_intact(record_at(log, at), seed) && number_at(log, at + kMarkAt) > bad) return true;
  }
  return false;
}

}  // namespace

RedoLog::RedoLog(Runtime& runtime, Disk& disk)
    : runtime_(runtime), disk_(disk), sync_(runtime, [this] { return sync_once(); }) {}

std::vector<WriteBatch> RedoLog::replay(Start start, size_t most) {
  const Bytes stored = disk_.read_log(start.segment % 2);
  const std::string_view log = stored.text();
  if (!is_intact(record_at(log, 0), start.seed)) return {};
  segment_ = start.segment;
  salt_ = number_at(log, 0);
  size_ = 0;
  std::vector<WriteBatch> batches;
  do {
    const std::string_view record = record_at(log, size_);
    batches.push_back(batch_in(record));
    last_checksum_ = number_at(record, 0);
    size_ += record.size();
    // What follows stays as it is, so that another replay comes to the same end.
    if (batches.size() == most) return batches;
  } while (is_intact(record_at(log, size_), last_checksum_ + salt_));
  if (was_synced(log, size_, salt_))
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "the log has rotted");
  // After a failed sync, the system may show bytes that it will never write by itself.
  disk_.write_log(segment_ % 2, 0, stored.span().first(size_));
  sync_.note_write();
  return batches;
}

void RedoLog::begin_segment(const WriteBatch& first) {
  ++segment_;
  size_ = salt_ = 0;
  append(first, runtime_.random());
  salt_ = last_checksum_;
}

void RedoLog::append(const WriteBatch& batch) {
  append(batch, synced_segment_ == segment_ ? synced_size_ : 0);
}

void RedoLog::append(const WriteBatch& batch, uint64_t mark) {
  record_.assign(kRecordHeadSize, '\0');
  EarlierValues earlier;
  uint32_t entry = 0;
  for (const auto& [action, key, value] : batch.entries()) {
    if (action == WriteBatch::Action::kHold) continue;
    const auto slice = earlier.as_slice(entry++, value.span());
    const std::string_view stored = slice ? *slice : value.text();
    append_number(record_,
                  (slice ? kPutSlice : raw(action)) << 48 | key.size() << 32 | stored.size(),
                  kEntryHeadSize);
    record_.append(key).append(stored);
  }
  std::string head;
  append_number(head, record_.size() - kRecordHeadSize);
  append_number(head, mark);
  record_.replace(kChecksumSize, head.size(), head);
  last_checksum_ =
      hash_bytes(std::string_view(record_).substr(kChecksumSize), last_checksum_ + salt_);
  std::string checksum;
  append_number(checksum, last_checksum_);
  record_.replace(0, kChecksumSize, checksum);
  disk_.write_log(segment_ % 2, size_, view_of(record_));
  size_ += record_.size();
  sync_.note_write();
}

Task<> RedoLog::sync_once() {
  const uint64_t segment = segment_;
  const uint64_t size = size_;
  if (synced_segment_ != segment) co_await disk_.sync_log((segment + 1) % 2);
  co_await disk_.sync_log(segment % 2);
  synced_segment_ = segment;
  synced_size_ = size;
}

void RedoLog::shrink() {
  disk_.shrink_log((segment_ + 1) % 2, 0);
  disk_.shrink_log(segment_ % 2, size_);
  record_ = {};
}

}  // namespace lhrs
