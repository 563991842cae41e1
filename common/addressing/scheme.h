#pragma once

#include <functional>
#include <optional>

#include "common/base/ids.h"
#include "common/coding/code.h"

namespace lhrs {

// What the members of one group store of its records. This class is LH*RS: a data member has the
// records of its column, and a parity member the parity of each rank. scheme_registry.h makes one.
class Scheme {
 public:
  // Given the bytes of a record, says whether they are right.
  using Check = std::function<bool(const Bytes&)>;
  // What a client may encode itself, and hand to the members as a stripe.
  enum class Stripes : uint8_t { kNone, kOfRecordGroups, kOfOneRecord };

  explicit Scheme(std::unique_ptr<ErasureCode> code) : code_(std::move(code)) {}
  Scheme(Scheme&&) = default;
  virtual ~Scheme() = default;

  const ErasureCode& code() const { return *code_; }
  uint32_t group_size() const { return code_->group_size(); }

  // The member follows the Δ-records of all columns, and not just those of its own.
  virtual bool sees_all(Position position) const { return !is_data(position, group_size()); }
  bool covers(Position position, uint32_t column) const {
    return position == data_position(column) || sees_all(position);
  }
  // The position whose share is a record of this column itself.
  virtual Position home_of(uint32_t column) const { return data_position(column); }
  // A parity member's share is made of the records of all columns, so each needs the others.
  virtual bool mixes_columns() const { return true; }
  virtual Stripes stripes() const { return Stripes::kOfRecordGroups; }
  // Of the ranks that the group gives out.
  virtual uint32_t origin() const { return 0; }
  virtual bool gives_out(Rank /*rank*/) const { return true; }

  // These are as a code's, but count in the bytes of records.
  virtual uint32_t frame() const { return code_->frame(); }
  virtual uint32_t extent(Position position, uint32_t length) const {
    return code_->extent(raw(position), length);
  }
  virtual void update(Position position, uint32_t column, uint32_t offset, ByteView delta,
                      ByteSpan share) const {
    code_->update(raw(position), column, offset, delta, share);
  }
  // Nothing if a record that it has decoded on the way is not right.
  virtual std::optional<Bytes> solve(Position target, const std::vector<Share>& shares,
                                     uint32_t length, const Check& is_right) const {
    Bytes share = code_->solve(raw(target), shares, length);
    if (is_data(target, group_size()) && !is_right(share)) return std::nullopt;
    return share;
  }

 private:
  std::unique_ptr<ErasureCode> code_;
};

}  // namespace lhrs
