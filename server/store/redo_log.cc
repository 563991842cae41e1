#include "server/store/redo_log.h"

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
    if (kEntryHeadSize + key_size + value_size > rest.size() || key_size == 0 ||
        number_at(rest, 0, 1) > static_cast<uint8_t>(WriteBatch::Action::kErasePrefix)) {
      throw DiskFailure(DiskFailure::Kind::kCorrupt, "a record of the log is garbled");
    }
    batch.add({static_cast<WriteBatch::Action>(rest.front()),
               std::string(rest.substr(kEntryHeadSize, key_size)),
               Bytes::copy_of(rest.substr(kEntryHeadSize + key_size, value_size))});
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

std::optional<std::vector<WriteBatch>> RedoLog::replay(Start start) {
  const Bytes stored = disk_.read_log(start.segment % 2);
  const std::string_view log = stored.text();
  if (!is_intact(record_at(log, 0), start.seed)) return std::nullopt;
  segment_ = start.segment;
  salt_ = number_at(log, 0);
  size_ = 0;
  std::vector<WriteBatch> batches;
  do {
    const std::string_view record = record_at(log, size_);
    batches.push_back(batch_in(record));
    last_checksum_ = number_at(record, 0);
    size_ += record.size();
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
  size_t length = 0;
  for (const auto& entry : batch.entries())
    length += kEntryHeadSize + entry.key.size() + entry.value.size();
  record_.reserve(kRecordHeadSize + length);
  record_.assign(kChecksumSize, '\0');
  append_number(record_, length);
  append_number(record_, mark);
  for (const auto& [action, key, value] : batch.entries()) {
    append_number(record_,
                  uint64_t{static_cast<uint8_t>(action)} << 48 | key.size() << 32 | value.size(),
                  kEntryHeadSize);
    record_.append(key).append(value.text());
  }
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
