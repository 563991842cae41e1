#pragma once

#include "common/base/bytes.h"
#include "common/base/result.h"
#include "proto/stream.pb.h"

namespace lhrs {

// The bytes of `lhrsfs snapshot send`; docs/formats.md describes them.

class StreamWriter {
 public:
  StreamWriter();

  void add(const pb::StreamFrame& frame, std::string_view payload = {});
  size_t size() const { return bytes_.size(); }
  // What has been added since the last call.
  std::string take() { return std::exchange(bytes_, {}); }

 private:
  std::string bytes_;
  uint64_t checksum_ = 0;
};

// It hands on only frames that are intact, well formed and in their place.
class StreamParser {
 public:
  struct Frame {
    pb::StreamFrame message;
    Bytes payload;
  };

  void feed(std::string_view bytes);
  // Nothing if it needs more bytes.
  Result<std::optional<Frame>> next();
  // Once there are no more.
  Status finish() const;

 private:
  enum class Place : uint8_t { kStart, kHeader, kRecords, kEnd };

  std::string_view unread() const { return std::string_view(bytes_).substr(read_); }
  Status take_start();
  Status accept(const Frame& frame);

  std::string bytes_;
  size_t read_ = 0;
  uint64_t checksum_ = 0;
  Place place_ = Place::kStart;
  uint32_t block_size_ = 0;
};

// A stream has it. The others belong to the mounts of one volume.
bool is_sent(std::string_view name_in_names);

}  // namespace lhrs
