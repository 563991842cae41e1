#pragma once

#include <functional>
#include <optional>

#include "common/base/ids.h"
#include "common/coding/bit_scatter.h"
#include "common/coding/code.h"
#include "proto/cluster.pb.h"

namespace lhrs {

enum class SchemeKind : uint8_t { kLhrs, kLhg, kLhs };

Result<SchemeKind> parse_scheme(std::string_view name);
// The settings choose for `blocks` alone.
SchemeKind scheme_of(const pb::Settings& settings, FileId file = FileId::kBlocks);
std::string scheme_name(const pb::Settings& settings, FileId file);
std::string code_name(const pb::Settings& settings, FileId file);

// What the members of one group store of its records. This class is LH*RS: a data member has the
// records of its column, and a parity member the parity of each rank.
class Scheme {
 public:
  // Given the bytes of a record, says whether they are right.
  using Check = std::function<bool(const Bytes&)>;

  Scheme(SchemeKind kind, std::unique_ptr<ErasureCode> code)
      : kind_(kind), code_(std::move(code)) {}
  Scheme(Scheme&&) = default;
  virtual ~Scheme() = default;
  static Result<std::unique_ptr<Scheme>> of(const pb::Settings& settings, GroupId group);

  SchemeKind kind() const { return kind_; }
  const ErasureCode& code() const { return *code_; }
  uint32_t group_size() const { return code_->group_size(); }

  // The member follows the Δ-records of all columns, and not just those of its own.
  virtual bool sees_all(uint32_t position) const { return position >= group_size(); }
  bool covers(uint32_t position, uint32_t column) const {
    return position == column || sees_all(position);
  }
  // The position whose share is a record of this column itself.
  virtual uint32_t home_of(uint32_t column) const { return column; }
  // Of the ranks that the group gives out.
  virtual uint32_t origin() const { return 0; }

  // These are as a code's, but count in the bytes of records.
  virtual uint32_t frame() const { return code_->frame(); }
  virtual uint32_t extent(uint32_t position, uint32_t length) const {
    return code_->extent(position, length);
  }
  virtual void update(uint32_t position, uint32_t column, uint32_t offset, ByteView delta,
                      ByteSpan share) const {
    code_->update(position, column, offset, delta, share);
  }
  // Nothing if a record that it has decoded on the way is not right.
  virtual std::optional<Bytes> solve(uint32_t target, const std::vector<Share>& shares,
                                     uint32_t length, const Check& is_right) const;

 private:
  SchemeKind kind_;
  std::unique_ptr<ErasureCode> code_;
};

// LH*s: a rank has one record, and each member one segment of it.
class SegmentScheme final : public Scheme {
 public:
  // No member has this position.
  static constexpr uint32_t kWhole = UINT8_MAX;

  explicit SegmentScheme(std::unique_ptr<ErasureCode> code);
  static Result<SegmentScheme> of(const pb::Settings& settings, uint32_t group_size);

  bool sees_all(uint32_t /*position*/) const override { return true; }
  uint32_t home_of(uint32_t /*column*/) const override { return kWhole; }
  uint32_t frame() const override;
  uint32_t extent(uint32_t position, uint32_t length) const override;
  void update(uint32_t position, uint32_t column, uint32_t offset, ByteView delta,
              ByteSpan share) const override;
  std::optional<Bytes> solve(uint32_t target, const std::vector<Share>& shares, uint32_t length,
                             const Check& is_right) const override;

  // Those of the first `members` positions.
  Parts segments(const Bytes& record, uint32_t members) const;
  // From the code's columns.
  Bytes join(const Parts& columns, uint32_t length) const { return bits_.gather(columns, length); }
  Bytes decode(const std::vector<Share>& shares, uint32_t length) const;

 private:
  uint32_t column_length(uint32_t length) const { return divide_up(length, code().columns()); }

  BitScatter bits_;
};

}  // namespace lhrs
