#include "common/coding/syndrome_code.h"

#include <algorithm>

#include "common/coding/xor_loops.h"

namespace lhrs {

void SyndromeCode::update(uint32_t position, uint32_t column, size_t offset, ByteView delta,
                          ByteSpan share) const {
  if (delta.empty() || (position < group_size() && position != column)) return;
  require(extent(position, offset + delta.size()) <= share.size());
  if (position > group_size()) {
    add(position - group_size(), column, offset, delta, share);
  } else {
    vectorized([&] { xor_run(delta.data(), &share[offset], delta.size()); });
  }
}

Parts SyndromeCode::decode(const std::vector<Share>& shares, size_t length) const {
  require(shares.size() == group_size());
  const size_t framed = round_up(length, frame());
  Parts columns(group_size());
  std::vector<uint32_t> missing;
  for (uint32_t column = 0; column < group_size(); ++column) {
    const auto share = std::ranges::find(shares, column, &Share::position);
    if (share == shares.end()) {
      missing.push_back(column);
    } else {
      columns[column] = share->bytes.slice(0, framed);
    }
  }

  std::vector<Share> syndromes;
  for (const auto& [position, bytes] : shares) {
    if (position < group_size()) continue;
    const Bytes syndrome = Bytes::uninitialized(extent(position, framed));
    copy_overlap(bytes.span(), 0, syndrome.span(), 0);
    std::ranges::fill(syndrome.slice(bytes.size()).span(), uint8_t{0});
    for (uint32_t column = 0; column < group_size(); ++column)
      update(position, column, 0, columns[column].span(), syndrome.span());
    syndromes.push_back({position - group_size(), syndrome});
  }
  std::ranges::sort(syndromes, {}, &Share::position);

  if (missing.size() == 1 && syndromes.front().position == 0) {
    columns[missing.front()] = syndromes.front().bytes;
  } else if (!missing.empty()) {
    const Parts found = untangle(missing, syndromes, framed);
    for (size_t i = 0; i < missing.size(); ++i) columns[missing[i]] = found[i];
  }
  for (Bytes& column : columns) column = column.slice(0, length);
  return columns;
}

}  // namespace lhrs
