#include "common/coding/code.h"

#include <fmt/format.h>

#include "common/base/spelling.h"
#include "common/coding/b_code.h"
#include "common/coding/convolutional.h"
#include "common/coding/even_odd.h"
#include "common/coding/reed_solomon.h"
#include "common/coding/wide_reed_solomon.h"

namespace lhrs {
namespace {

enum class CodeKind : uint8_t { kRs8, kRs16, kEvenOdd, kConvolutional, kBCode };

Result<CodeKind> kind_of_code(std::string_view name) {
  LET(const size_t index,
      choose_name(name, {"rs8", "rs16", "evenodd", "convolutional", "bcode"}, "a code"));
  return static_cast<CodeKind>(index);
}

template <class Made, class... Arguments>
std::unique_ptr<ErasureCode> make(Arguments... arguments) {
  return std::make_unique<Made>(arguments...);
}

}  // namespace

Bytes padded(const Bytes& bytes, size_t size) {
  if (bytes.size() >= size) return bytes.slice(0, size);
  Bytes copy = Bytes::zeros(size);
  copy_overlap(bytes.span(), 0, copy.span(), 0);
  return copy;
}

Bytes ErasureCode::encode(uint32_t position, const Parts& columns, size_t length) const {
  if (position < group_size_ && this->columns() == group_size_)
    return padded(columns[position], length);
  Bytes share = Bytes::zeros(extent(position, length));
  for (uint32_t column = 0; column < columns.size(); ++column)
    update(position, column, 0, columns[column].slice(0, length).span(), share.span());
  return share;
}

Bytes ErasureCode::solve(uint32_t target, const std::vector<Share>& shares, size_t length) const {
  return encode(target, decode(shares, length), length);
}

Result<std::unique_ptr<ErasureCode>> make_code(std::string_view name, uint32_t group_size,
                                               uint32_t page_size) {
  LET(const CodeKind kind, kind_of_code(name));
  const auto misfit = [&](std::string_view sizes) {
    return invalid(
        fmt::format("--code {} has no groups of {}; use --group-size {}", name, group_size, sizes));
  };
  switch (kind) {
    case CodeKind::kRs8:
      return make<ReedSolomon>(group_size);
    case CodeKind::kRs16:
      return make<WideReedSolomon>(group_size);
    case CodeKind::kEvenOdd:
      if (EvenOdd(group_size, page_size).frame() > page_size) return misfit("4");
      return make<EvenOdd>(group_size, page_size);
    case CodeKind::kConvolutional:
      return make<Convolutional>(group_size, page_size);
    case CodeKind::kBCode:
      if (!BCode::exists(group_size)) return misfit("2, 4, 8 or 16");
      return make<BCode>(group_size, page_size);
  }
  return invalid("no such code");
}

Result<ParityRange> parity_range(std::string_view code) {
  LET(const CodeKind kind, kind_of_code(code));
  if (kind == CodeKind::kBCode) return ParityRange{2, 2};
  return kind == CodeKind::kEvenOdd ? ParityRange{1, 2} : ParityRange{};
}

}  // namespace lhrs
