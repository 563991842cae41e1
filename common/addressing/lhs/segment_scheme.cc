#include "common/addressing/lhs/segment_scheme.h"

namespace lhrs {

SegmentScheme::SegmentScheme(std::unique_ptr<ErasureCode> code)
    : Scheme(std::move(code)), bits_(this->code().columns()) {}

Result<SegmentScheme> SegmentScheme::of(const pb::Settings& settings, uint32_t group_size) {
  LET(auto code, make_code(settings.code(), group_size, settings.page_size()));
  return SegmentScheme(std::move(code));
}

uint32_t SegmentScheme::frame() const { return code().columns() * code().frame(); }

uint32_t SegmentScheme::extent(Position position, uint32_t length) const {
  return position == kWhole ? length : code().extent(raw(position), column_length(length));
}

void SegmentScheme::update(Position position, uint32_t /*column*/, uint32_t offset, ByteView delta,
                           ByteSpan share) const {
  const uint32_t begin = round_down(offset, code().columns());
  const Bytes aligned = Bytes::zeros(offset - begin + delta.size());
  copy_overlap(delta, offset, aligned.span(), begin);
  uint32_t column = 0;
  for (const Bytes& part : bits_.scatter(aligned))
    code().update(raw(position), column++, column_length(begin), part.span(), share);
}

Parts SegmentScheme::segments(const Bytes& record, uint32_t members) const {
  const Parts columns = bits_.scatter(record);
  Parts shares;
  for (uint32_t position = 0; position < members; ++position)
    shares.push_back(code().encode(position, columns, column_length(record.size())));
  return shares;
}

Bytes SegmentScheme::decode(const std::vector<Share>& shares, uint32_t length) const {
  return join(code().decode(shares, column_length(length)), length);
}

std::optional<Bytes> SegmentScheme::solve(Position target, const std::vector<Share>& shares,
                                          uint32_t length, const Check& is_right) const {
  const Parts columns = code().decode(shares, column_length(length));
  Bytes record = join(columns, length);
  if (!is_right(record)) return std::nullopt;
  return target == kWhole ? record : code().encode(raw(target), columns, column_length(length));
}

}  // namespace lhrs
