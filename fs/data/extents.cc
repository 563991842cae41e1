#include "fs/data/extents.h"

namespace lhrs {
namespace {

constexpr uint64_t kWeightOfAnEntry = 128;

uint64_t end_of(const std::pair<const uint64_t, Bytes>& extent) {
  return extent.first + extent.second.size();
}

}  // namespace

Extents::Map::const_iterator Extents::first_ending_after(uint64_t offset) const {
  const auto next = extents_.upper_bound(offset);
  return next != extents_.begin() && end_of(*std::prev(next)) > offset ? std::prev(next) : next;
}

void Extents::add(uint64_t offset, Bytes bytes) {
  if (bytes.empty()) return;
  const uint64_t end = offset + bytes.size();
  for (auto next = first_ending_after(offset); next != extents_.end() && next->first < end;) {
    const auto [start, old] = *next;
    next = extents_.erase(next);
    if (start < offset) extents_[start] = old.slice(0, offset - start);
    if (start + old.size() > end) extents_[end] = old.slice(end - start);
  }
  weight_ += bytes.size() + kWeightOfAnEntry;
  extents_[offset] = std::move(bytes);
}

void Extents::add(const Extents& later, uint64_t from, uint64_t to) {
  for (auto next = later.first_ending_after(from); next != later.extents_.end() && next->first < to;
       ++next) {
    add(next->first, next->second);
  }
}

Extents Extents::take_from(uint64_t offset) {
  Extents rest;
  for (auto next = first_ending_after(offset); next != extents_.end();) {
    const auto [start, bytes] = *next;
    next = extents_.erase(next);
    const uint64_t kept = offset - std::min(offset, start);
    if (kept > 0) extents_[start] = bytes.slice(0, kept);
    rest.add(start + kept, bytes.slice(kept));
  }
  weight_ -= std::min(weight_, rest.weight_);
  return rest;
}

uint64_t Extents::end() const { return empty() ? 0 : end_of(*extents_.rbegin()); }

bool Extents::touches(uint64_t from, uint64_t to) const {
  const auto next = first_ending_after(from);
  return next != extents_.end() && next->first < to;
}

void Extents::copy_to(ByteSpan out, uint64_t offset) const {
  for (auto next = first_ending_after(offset);
       next != extents_.end() && next->first < offset + out.size(); ++next) {
    copy_overlap(next->second.span(), next->first, out, offset);
  }
}

std::vector<BlockChange> Extents::changes(uint32_t block_size) const {
  std::vector<BlockChange> changes;
  uint64_t done = 0;
  for (auto first = extents_.begin(); first != extents_.end(); first = first_ending_after(done)) {
    const uint64_t begin = std::max(done, first->first);
    const uint64_t limit = round_down(begin, block_size) + block_size;
    auto last = first;
    while (end_of(*last) < limit && std::next(last) != extents_.end() &&
           std::next(last)->first == end_of(*last)) {
      ++last;
    }
    done = std::min(limit, end_of(*last));
    Bytes bytes = first->second.slice(begin - first->first, done - begin);
    if (last != first) {
      bytes = Bytes::uninitialized(done - begin);
      copy_to(bytes.span(), begin);
    }
    changes.push_back(
        {begin / block_size, static_cast<uint32_t>(begin % block_size), std::move(bytes)});
  }
  return changes;
}

}  // namespace lhrs
