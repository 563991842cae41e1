#include "common/coding/b_code.h"

#include <algorithm>
#include <utility>

#include "common/coding/xor_loops.h"

namespace lhrs {
namespace {

// Of each residue but 0, to the largest base that reaches them all.
std::vector<uint32_t> logarithms(uint32_t prime) {
  for (uint32_t base = prime - 1;; --base) {
    std::vector<uint32_t> logs(prime);
    uint32_t exponent = 1;
    for (uint32_t power = base; power != 1; power = power * base % prime) logs[power] = exponent++;
    if (exponent == prime - 1) return logs;
  }
}

}  // namespace

// The construction needs three more than the group size to be a prime.
bool BCode::exists(uint32_t group_size) {
  for (uint32_t divisor = 2; divisor < group_size + 3; ++divisor) {
    if ((group_size + 3) % divisor == 0) return false;
  }
  return group_size >= 2;
}

// The residues that add up to 2 are one factor of a perfect one-factorization, and turning their
// logarithms gives the others. For a group of four, that is the paper's Table 1.
BCode::BCode(uint32_t group_size, uint32_t page_size)
    : ErasureCode(group_size), symbol_(std::max(page_size / 64, 1U)) {
  const uint32_t prime = group_size + 3;
  const std::vector<uint32_t> logs = logarithms(prime);
  for (uint32_t residue = 3; residue < prime; ++residue) {
    const uint32_t partner = prime + 2 - residue;
    if (logs[residue] < logs[partner]) links_.push_back({logs[residue], logs[partner]});
  }
  std::ranges::sort(links_);
}

bool BCode::counts_in(uint32_t position, Symbol symbol) const {
  return std::ranges::count(links_[symbol.row],
                            (position + columns() - symbol.column) % columns()) > 0;
}

std::vector<BCode::Symbol> BCode::terms_of(uint32_t position) const {
  std::vector<Symbol> terms;
  for (uint32_t row = 0; row < links_.size(); ++row) {
    for (const uint32_t link : links_[row])
      terms.push_back({(position + columns() - link) % columns(), row});
  }
  return terms;
}

void BCode::update(uint32_t position, uint32_t column, size_t offset, ByteView delta,
                   ByteSpan share) const {
  require(position < columns() && extent(position, offset + delta.size()) <= share.size());
  const size_t size = frame();
  const size_t end = offset + delta.size();
  // Adds the same stretch of each frame.
  const auto add = [&](size_t from, size_t to, size_t length) {
    vectorized([=, stride = size + symbol_] {
      size_t out = offset / size * stride + to;
      for (size_t at = round_down(offset, size) + from; at < end; at += size, out += stride) {
        const size_t first = std::max(at, offset);
        const size_t last = std::min(at + length, end);
        if (first < last) xor_run(&delta[first - offset], &share[out + first - at], last - first);
      }
    });
  };
  if (position == column) add(0, 0, size);
  for (uint32_t row = 0; row < links_.size(); ++row) {
    if (counts_in(position, {column, row})) add(size_t{row} * symbol_, size, symbol_);
  }
}

Bytes BCode::column_in(const Bytes& share) const {
  const size_t size = frame();
  const size_t frames = divide_up(share.size(), size + symbol_);
  const Bytes whole = padded(share, frames * (size + symbol_));
  Bytes column = Bytes::uninitialized(frames * size);
  for (size_t i = 0; i < frames; ++i)
    std::memcpy(column.data() + i * size, whole.data() + i * (size + symbol_), size);
  return column;
}

Parts BCode::decode(const std::vector<Share>& shares, size_t length) const {
  require(shares.size() == group_size());
  const size_t frames = divide_up(length, frame());
  Parts whole(columns());
  Parts data(columns());
  for (const auto& [position, bytes] : shares) {
    whole.at(position) = padded(bytes, extent(position, length));
    data[position] = column_in(whole[position]);
  }
  std::vector<std::vector<bool>> known;
  for (Bytes& column : data) {
    known.emplace_back(links_.size(), !column.empty());
    if (column.empty()) column = Bytes::zeros(frames * frame());
  }

  const auto row_of = [&](Symbol symbol) {
    return data[symbol.column].data() + size_t{symbol.row} * symbol_;
  };
  const auto add = [&](const uint8_t* from, size_t stride, Symbol to) {
    vectorized([=, out = row_of(to), size = size_t{frame()}, symbol = symbol_] {
      for (size_t i = 0; i < frames; ++i) xor_run(from + i * stride, out + i * size, symbol);
    });
  };
  const auto is_unknown = [&](Symbol term) { return !known[term.column][term.row]; };
  // The missing symbols form two chains, in which each parity lacks just the next.
  for (bool found = frames > 0; std::exchange(found, false);) {
    for (const Share& share : shares) {
      const std::vector<Symbol> terms = terms_of(share.position);
      if (std::ranges::count_if(terms, is_unknown) != 1) continue;
      const Symbol next = *std::ranges::find_if(terms, is_unknown);
      add(whole[share.position].data() + frame(), frame() + symbol_, next);
      for (const Symbol term : terms) {
        if (!is_unknown(term)) add(row_of(term), frame(), next);
      }
      known[next.column][next.row] = found = true;
    }
  }
  for (Bytes& column : data) column = column.slice(0, length);
  return data;
}

}  // namespace lhrs
