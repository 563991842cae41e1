#include "fs/admin/stream_format.h"

#include <fmt/format.h>

#include "common/addressing/eras.h"
#include "common/coding/checksum.h"
#include "fs/data/block_map.h"

namespace lhrs {
namespace {

constexpr std::string_view kStreamMagic = "LHRSSNAP";
constexpr uint32_t kStreamVersion = 1;
constexpr size_t kStartSize = kStreamMagic.size() + 4;
constexpr size_t kLengthsSize = 8;
constexpr size_t kChecksumSize = 8;
constexpr size_t kLongestMessage = 8 * kKiB;

Error damaged_stream() { return invalid("the stream is damaged; send it again"); }
Error no_stream() { return invalid("that is no stream of lhrsfs snapshot send; pipe one in"); }

bool is_well_formed(const pb::StreamFrame::Record& record, size_t payload, uint32_t block_size) {
  const Key key = key_of(record.key());
  if (key.name.empty() || key.name.size() > kLongestKeyName || is_version(key.name) ||
      payload > record.length() || record.length() > kLargestRecord ||
      (record.tag() & kLostFlag) != 0)
    return false;
  if (record.file() == raw(FileId::kBlocks))
    return key == block_key(inode_of_block(key), number_of_block(key)) &&
           record.length() <= block_size;
  if (record.file() == raw(FileId::kNames))
    return is_sent(key.name) && key.hash == hash_of(InodeId{key.hash});
  return record.file() == raw(FileId::kRecords) && key.hash == hash_bytes(key.name);
}

}  // namespace

bool is_sent(std::string_view name_in_names) {
  const Kind kind{name_in_names.front()};
  return kind != Kind::kLocks && kind != Kind::kLease && kind != Kind::kMailbox &&
         kind != Kind::kOpenInodes && kind != Kind::kReadLocks && kind != Kind::kSerials;
}

StreamWriter::StreamWriter() : bytes_(kStreamMagic) { append_number(bytes_, kStreamVersion, 4); }

void StreamWriter::add(const pb::StreamFrame& frame, std::string_view payload) {
  const size_t start = bytes_.size();
  append_number(bytes_, frame.ByteSizeLong(), 4);
  append_number(bytes_, payload.size(), 4);
  frame.AppendToString(&bytes_);
  bytes_ += payload;
  checksum_ = hash_bytes(std::string_view(bytes_).substr(start), checksum_);
  append_number(bytes_, checksum_);
}

void StreamParser::feed(std::string_view bytes) {
  bytes_.erase(0, std::exchange(read_, 0));
  bytes_ += bytes;
}

Status StreamParser::take_start() {
  if (!unread().starts_with(kStreamMagic)) return no_stream();
  if (const uint64_t version = number_at(unread(), kStreamMagic.size(), 4);
      version != kStreamVersion) {
    return invalid(
        fmt::format("the stream has version {}, and this program reads {}; install a newer lhrsfs",
                    version, kStreamVersion));
  }
  read_ += kStartSize;
  place_ = Place::kHeader;
  return Ok{};
}

Result<std::optional<StreamParser::Frame>> StreamParser::next() {
  std::optional<Frame> none;
  if (place_ == Place::kStart && unread().size() >= kStartSize) TRY(take_start());
  if (place_ == Place::kEnd && !unread().empty())
    return invalid("more follows the end of the stream; receive one at a time");
  if (place_ == Place::kStart || unread().size() < kLengthsSize) return none;
  const size_t message = number_at(unread(), 0, 4);
  const size_t payload = number_at(unread(), 4, 4);
  if (message > kLongestMessage || payload > kLargestRecord) return damaged_stream();
  const size_t size = kLengthsSize + message + payload;
  if (unread().size() < size + kChecksumSize) return none;
  checksum_ = hash_bytes(unread().substr(0, size), checksum_);
  Frame frame{{}, Bytes::copy_of(unread().substr(kLengthsSize + message, payload))};
  if (checksum_ != number_at(unread(), size) ||
      !parse(unread().substr(kLengthsSize, message), frame.message))
    return damaged_stream();
  read_ += size + kChecksumSize;
  TRY(accept(frame));
  return std::optional(std::move(frame));
}

Status StreamParser::accept(const Frame& frame) {
  const pb::StreamFrame& message = frame.message;
  if (place_ == Place::kHeader && message.has_header()) {
    block_size_ = message.header().block_size();
    place_ = Place::kRecords;
    return check_label(message.header().snapshot().name(), "snapshot");
  }
  if (place_ == Place::kRecords && message.has_end()) {
    place_ = Place::kEnd;
    return Ok{};
  }
  if (place_ == Place::kRecords && message.has_record() &&
      is_well_formed(message.record(), frame.payload.size(), block_size_))
    return Ok{};
  return damaged_stream();
}

Status StreamParser::finish() const {
  if (place_ == Place::kEnd) return Ok{};
  if (place_ == Place::kStart) return no_stream();
  return invalid("the stream ends too early; send it again");
}

}  // namespace lhrs
