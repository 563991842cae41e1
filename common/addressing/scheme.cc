#include "common/addressing/scheme.h"

#include "common/base/spelling.h"

namespace lhrs {
namespace {

// LH*g: parity lies in a file of its own. The member beside the data buckets is only a witness,
// with their keys and logs.
class GroupingScheme final : public Scheme {
 public:
  GroupingScheme(std::unique_ptr<ErasureCode> code, uint32_t origin)
      : Scheme(SchemeKind::kLhg, std::move(code)), origin_(origin) {}

  uint32_t origin() const override { return origin_; }
  uint32_t frame() const override { return 1; }
  uint32_t extent(uint32_t position, uint32_t length) const override {
    return position < group_size() ? length : 0;
  }

 private:
  uint32_t origin_;
};

}  // namespace

Result<SchemeKind> parse_scheme(std::string_view name) {
  LET(const size_t index, choose_name(name, {"lhrs", "lhg", "lhs"}, "a scheme"));
  return static_cast<SchemeKind>(index);
}

SchemeKind scheme_of(const pb::Settings& settings, FileId file) {
  if (file != FileId::kBlocks) return SchemeKind::kLhrs;
  if (settings.scheme() == "lhg") return SchemeKind::kLhg;
  return settings.scheme() == "lhs" ? SchemeKind::kLhs : SchemeKind::kLhrs;
}

std::string scheme_name(const pb::Settings& settings, FileId file) {
  return file == FileId::kBlocks ? settings.scheme() : "lhrs";
}

std::string code_name(const pb::Settings& settings, FileId file) {
  return file == FileId::kBlocks ? settings.code() : "rs8";
}

Result<std::unique_ptr<Scheme>> Scheme::of(const pb::Settings& settings, GroupId group) {
  using Made = std::unique_ptr<Scheme>;
  LET(auto code, make_code(code_name(settings, group.file), group.size, settings.page_size()));
  const SchemeKind kind = scheme_of(settings, group.file);
  if (kind == SchemeKind::kLhs) return Made(std::make_unique<SegmentScheme>(std::move(code)));
  if (kind == SchemeKind::kLhg)
    return Made(std::make_unique<GroupingScheme>(std::move(code), group.number));
  return std::make_unique<Scheme>(kind, std::move(code));
}

std::optional<Bytes> Scheme::solve(uint32_t target, const std::vector<Share>& shares,
                                   uint32_t length, const Check& is_right) const {
  Bytes share = code_->solve(target, shares, length);
  if (target < group_size() && !is_right(share)) return std::nullopt;
  return share;
}

SegmentScheme::SegmentScheme(std::unique_ptr<ErasureCode> code)
    : Scheme(SchemeKind::kLhs, std::move(code)), bits_(this->code().columns()) {}

Result<SegmentScheme> SegmentScheme::of(const pb::Settings& settings, uint32_t group_size) {
  LET(auto code, make_code(settings.code(), group_size, settings.page_size()));
  return SegmentScheme(std::move(code));
}

uint32_t SegmentScheme::frame() const { return code().columns() * code().frame(); }

uint32_t SegmentScheme::extent(uint32_t position, uint32_t length) const {
  return position == kWhole ? length : code().extent(position, column_length(length));
}

void SegmentScheme::update(uint32_t position, uint32_t /*column*/, uint32_t offset, ByteView delta,
                           ByteSpan share) const {
  const uint32_t begin = round_down(offset, code().columns());
  const Bytes aligned = Bytes::zeros(offset - begin + delta.size());
  copy_overlap(delta, offset, aligned.span(), begin);
  uint32_t column = 0;
  for (const Bytes& part : bits_.scatter(aligned))
    code().update(position, column++, column_length(begin), part.span(), share);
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

std::optional<Bytes> SegmentScheme::solve(uint32_t target, const std::vector<Share>& shares,
                                          uint32_t length, const Check& is_right) const {
  const Parts columns = code().decode(shares, column_length(length));
  Bytes record = join(columns, length);
  if (!is_right(record)) return std::nullopt;
  return target == kWhole ? record : code().encode(target, columns, column_length(length));
}

}  // namespace lhrs
