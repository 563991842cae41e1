#include "fs/data/read_streams.h"

#include <algorithm>

namespace lhrs {
namespace {

constexpr size_t kMostStreams = 16;
constexpr uint64_t kReadsToForget = 64;
constexpr uint64_t kMostBlocksAheadOfOne = 32;
constexpr uint64_t kMostBlocksAheadOfAll = 128;

}  // namespace

uint64_t ReadStreams::note(uint64_t offset, uint64_t end, uint32_t block_size) {
  ++reads_;
  std::erase_if(streams_, [this](const Stream& stream) {
    return stream.last_read + kReadsToForget < reads_;
  });
  Stream next{offset, end, end, 0, reads_};
  if (const auto last = std::ranges::find(streams_, offset, &Stream::end); last != streams_.end()) {
    next.horizon = std::max(end, last->horizon);
    next.streak = last->streak + end - offset;
    streams_.erase(last);
  } else if (streams_.size() == kMostStreams) {
    streams_.erase(streams_.begin());
  }
  Stream& stream = streams_.emplace_back(next);
  // A short first read may be all that the program wants.
  const auto is_long = [block_size](const Stream& any) { return any.streak >= block_size / 8; };
  if (!is_long(stream)) return 0;
  const uint64_t blocks = std::min<uint64_t>(
      kMostBlocksAheadOfOne, kMostBlocksAheadOfAll / std::ranges::count_if(streams_, is_long));
  stream.horizon = std::max(stream.horizon, end + std::min(2 * stream.streak, blocks * block_size));
  return stream.horizon;
}

bool ReadStreams::expects(uint64_t from, uint64_t to) const {
  return std::ranges::any_of(
      streams_, [&](const Stream& stream) { return stream.offset < to && from < stream.horizon; });
}

}  // namespace lhrs
