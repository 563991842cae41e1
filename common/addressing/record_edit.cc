#include "common/addressing/record_edit.h"

#include <algorithm>
#include <set>
#include <utility>

#include "common/addressing/eras.h"
#include "common/addressing/settings.h"

namespace lhrs {
namespace {

void clear_overlap(uint64_t from, uint64_t to, ByteSpan bytes, uint64_t at) {
  const uint64_t begin = std::max(from, at);
  const uint64_t end = std::min(to, at + bytes.size());
  if (begin < end) std::ranges::fill(bytes.subspan(begin - at, end - begin), uint8_t{0});
}

}  // namespace

Status check_changes(const google::protobuf::RepeatedPtrField<pb::Change>& changes,
                     const Parts& payloads, uint32_t largest_record) {
  if (std::cmp_not_equal(changes.size(), payloads.size()))
    return invalid("a change lacks its bytes");
  if (total_size(payloads) > 4 * uint64_t{largest_record}) return invalid("a batch is too large");
  std::set<std::string_view> names;
  std::set<uint64_t> staged;
  auto payload = payloads.begin();
  for (const pb::Change& change : changes) {
    const std::string& name = change.key().name();
    if (name.empty() || name.size() > (is_version(name) ? kLongestVersionName : kLongestKeyName))
      return invalid("a key's length is wrong");
    if (!names.insert(name).second || (change.rank() != 0 && !staged.insert(change.rank()).second))
      return invalid("a batch changes one record twice");
    if (!pb::Change::Kind_IsValid(change.kind())) return invalid("unknown kind of change");
    if (change.offset() + std::max<uint64_t>(change.length(), payload++->size()) > largest_record) {
      return invalid("a record would be longer than " + format_size(largest_record));
    }
  }
  return Ok{};
}

void RecordEdit::apply(ByteSpan bytes, uint32_t at) const {
  clear_overlap(kept, UINT32_MAX, bytes, at);
  clear_overlap(offset, offset + cleared, bytes, at);
  if (mixes) {
    xor_overlap(written.span(), offset, bytes, at);
  } else {
    copy_overlap(written.span(), offset, bytes, at);
  }
}

RecordEdit RecordEdit::of(const pb::Change& change, Bytes payload, uint32_t old_length,
                          uint64_t old_tag) {
  const auto size = static_cast<uint32_t>(payload.size());
  if (change.kind() == pb::Change::PUT) {
    return {0, std::max(size, change.length()), 0, 0, std::move(payload), change.tag()};
  }
  if (change.kind() == pb::Change::ADD) return {.tag = (old_tag + change.tag()) & ~kLostFlag};
  const uint64_t generation = old_tag & ~kLostFlag;
  RecordEdit edit{old_length, 0, change.offset(), 0, {}, std::max(generation, change.tag())};
  for (const pb::Cut& cut : change.cuts()) {
    if (generation < cut.tag()) edit.kept = std::min(edit.kept, cut.length());
  }
  if (change.kind() == pb::Change::ZERO) {
    edit.cleared = change.length();
    if (edit.offset + edit.cleared >= edit.kept) edit.kept = std::min(edit.kept, edit.offset);
    edit.length = edit.kept;
  } else {
    edit.written = std::move(payload);
    edit.length = std::max(edit.kept, edit.offset + std::max(size, change.length()));
    edit.mixes = change.kind() == pb::Change::MIX;
    if (edit.offset == 0 && size >= edit.kept && !edit.mixes) edit.kept = 0;
  }
  if (edit.kept > 0) edit.tag |= old_tag & kLostFlag;
  return edit;
}

}  // namespace lhrs
