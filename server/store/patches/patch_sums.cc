#include "server/store/patches/patch_sums.h"

#include "common/addressing/settings.h"
#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

Bytes sum_of(const std::vector<Patch>& patches, const ShareLayout& layout, Rank rank, size_t size) {
  const Bytes sum = Bytes::zeros(size);
  for (const Patch& patch : patches) {
    if (patch.column >= layout.scheme->group_size() ||
        !layout.scheme->covers(layout.position, patch.column) ||
        patch.offset + patch.payload.size() > capacity_of(rank))
      throw DiskFailure(DiskFailure::Kind::kCorrupt, "a patch does not fit its record");
    layout.apply(patch, 0, sum.span());
  }
  return sum;
}

}  // namespace

PatchSums::PatchSums(const PatchJournal::Left& left, const ShareLayout& layout, size_t size)
    : first_(sum_of(left.first, layout, left.rank, size)),
      later_(sum_of(left.later, layout, left.rank, size)),
      hashes_(left.hashes) {}

bool PatchSums::bring_up(ByteSpan page, uint32_t number) const {
  constexpr uint32_t kSectors = 8;
  const auto hash = hashes_.find(number);
  if (hash == hashes_.end()) return false;
  const auto holds = [&] { return hash_bytes(text_of(page)) == hash->second; };
  const size_t offset = number * page.size();
  const size_t sector = page.size() / kSectors;
  const ByteView first = first_.span().subspan(offset, page.size());
  const auto holds_after_flipping = [&](size_t from, size_t length) {
    xor_into(first.subspan(from, length), page.subspan(from, length));
    return holds();
  };
  xor_into(later_.span().subspan(offset, page.size()), page);
  if (holds() || holds_after_flipping(0, page.size())) return true;
  reached("torn page mended");
  // A Gray code passes every set of sectors, and ends where it began.
  for (uint32_t step = 1; step <= 1 << kSectors; ++step) {
    if (holds_after_flipping(std::min<uint32_t>(std::countr_zero(step), kSectors - 1) * sector,
                             sector))
      return true;
  }
  for (size_t byte = 0; byte < page.size(); ++byte) {
    if (first[byte] != 0 && holds_after_flipping(byte, 1)) return true;
  }
  return false;
}

}  // namespace lhrs
