#include "server/schemes/lhg/rank_history.h"

namespace lhrs {

RankHistory::RankHistory(const Shard& shard, uint32_t column, Rank rank, DeltaNumber after) {
  const DeltaLog& log = shard.column(column).log;
  for (const DeltaNumber number : log.touching(rank, after)) {
    const Delta delta = log.read(number);
    const auto& changes = delta.message.changes();
    const auto change = std::ranges::find(changes, raw(rank), &pb::CellChange::rank);
    // What came before a move is another bucket's matter.
    if (change->moved()) {
      versions_.clear();
      continue;
    }
    if (versions_.empty()) *versions_.emplace_back().cell.mutable_stamp() = change->base();
    Version& version = versions_.emplace_back(change->cell(), number);
    if (!change->blind())
      version.step = {change->offset(), delta.payloads[change - changes.begin()]};
  }
  if (!versions_.empty()) return;
  const pb::RankRecord record = shard.load(rank);
  const pb::Cell& cell = cell_at(record.cells(), column);
  versions_.emplace_back(is_live(cell) ? cell : pb::Cell());
}

size_t RankHistory::index_after(DeltaNumber number) const {
  return std::ranges::upper_bound(versions_, number, {}, &Version::number) - versions_.begin() - 1;
}

const pb::Cell& RankHistory::cell_after(DeltaNumber number) const {
  return versions_[index_after(number)].cell;
}

bool RankHistory::has(const pb::Stamp& version) const {
  return std::ranges::any_of(
      versions_, [&](const Version& known) { return same_stamp(known.cell.stamp(), version); });
}

bool RankHistory::came_after(const pb::Stamp& version, DeltaNumber number) const {
  return std::ranges::any_of(versions_, [&](const Version& known) {
    return known.number > number && known.cell.has_key() && same_stamp(known.cell.stamp(), version);
  });
}

std::optional<RankHistory::Difference> RankHistory::since(const pb::Stamp& version,
                                                          DeltaNumber number) const {
  std::vector<Difference> steps;
  for (size_t at = index_after(number); !same_stamp(versions_[at].cell.stamp(), version); --at) {
    const auto& step = versions_[at].step;
    if (!step) return std::nullopt;
    if (!step->bytes.empty()) steps.push_back(*step);
  }
  if (steps.size() < 2) return steps.empty() ? Difference() : steps.front();
  size_t begin = SIZE_MAX;
  size_t end = 0;
  for (const auto& [offset, bytes] : steps) {
    begin = std::min<size_t>(begin, offset);
    end = std::max(end, offset + bytes.size());
  }
  const Bytes sum = Bytes::zeros(end - begin);
  for (const auto& [offset, bytes] : steps) xor_overlap(bytes.span(), offset, sum.span(), begin);
  return Difference{static_cast<uint32_t>(begin), trimmed(sum)};
}

}  // namespace lhrs
