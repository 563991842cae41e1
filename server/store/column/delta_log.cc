#include "server/store/column/delta_log.h"

#include <numeric>

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kLengthSize = 4;

pb::LogEntry entry_of(std::string_view stored) {
  const std::string_view rest = stored.substr(std::min(kLengthSize, stored.size()));
  const uint64_t size = number_at(stored, 0, kLengthSize);
  auto entry = parse_stored<pb::LogEntry>(rest.substr(0, size));
  const auto has_no_change = [&](const pb::Rewrite& rewrite) {
    return std::cmp_greater_equal(rewrite.change(), entry.lengths_size());
  };
  if (entry.lengths_size() != entry.delta().changes_size() ||
      std::ranges::any_of(entry.rewrites(), has_no_change) ||
      std::accumulate(entry.lengths().begin(), entry.lengths().end(), size) != rest.size()) {
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "a Δ-record of the log is garbled");
  }
  return entry;
}

}  // namespace

DeltaLog::DeltaLog(const Tables& tables, ShardId shard, uint32_t column)
    : tables_(tables),
      shard_(shard),
      column_(column),
      prefix_(keys::of_column(shard, keys::JournalKind::kLog, column)) {
  tables_.scan_prefix(prefix_, [this](auto, std::string_view stored) {
    const pb::LogEntry entry = entry_of(stored);
    remember(entry.delta(), stored.size()).has_rewrites = !entry.rewrites().empty();
    return true;
  });
}

bool DeltaLog::recover(WriteBatch& batch, RankStore& ranks) {
  for (Entry& entry : entries_) {
    if (!entry.has_rewrites) continue;
    Bytes stored;
    const pb::LogEntry logged = load(entry.number, stored);
    for (const pb::Rewrite& rewrite : logged.rewrites()) {
      const pb::CellChange& change = logged.delta().changes(static_cast<int>(rewrite.change()));
      const auto payload =
          ranks.payload_of({shard_, Rank{change.rank()}}, rewrite, column_, change.offset());
      if (!payload) return false;
      reached("payload made again from its slots");
      hold(batch, entry, ranks, rewrite, *payload);
    }
  }
  return true;
}

std::string DeltaLog::payloads_key(DeltaNumber number) const {
  return keys::with(keys::of_column(shard_, keys::JournalKind::kPayload, column_), raw(number));
}

void DeltaLog::hold(WriteBatch& batch, Entry& entry, RankStore& ranks, const pb::Rewrite& rewrite,
                    const Bytes& payload) {
  batch.hold(keys::with(payloads_key(entry.number), rewrite.change(), 4), payload);
  std::ranges::move(ranks.pin({shard_, entry.ranks.at(rewrite.change())}, rewrite),
                    std::back_inserter(entry.pins));
  entry.has_rewrites = true;
  entry.bytes += payload.size();
  bytes_ += payload.size();
}

Parts DeltaLog::append(WriteBatch& batch, const Delta& delta, RankStore& ranks,
                       std::vector<pb::Rewrite> rewrites) {
  require(delta.number() > last() &&
          std::cmp_equal(delta.payloads.size(), delta.message.changes_size()));
  pb::LogEntry entry;
  Parts payloads = delta.payloads;
  for (pb::Rewrite& rewrite : rewrites) {
    payloads.at(rewrite.change()) = {};
    *entry.add_rewrites() = std::move(rewrite);
  }
  // Lent, since a copy would cost more than all else here.
  entry.unsafe_arena_set_allocated_delta(const_cast<pb::Delta*>(&delta.message));
  for (const Bytes& payload : payloads) entry.add_lengths(payload.size());
  const std::string head =
      keys::with("", entry.ByteSizeLong(), kLengthSize) + entry.SerializeAsString();
  std::ignore = entry.unsafe_arena_release_delta();

  Bytes stored = Bytes::uninitialized(head.size() + total_size(payloads));
  copy_overlap(view_of(head), 0, stored.span(), 0);
  size_t offset = head.size();
  for (Bytes& payload : payloads) {
    copy_overlap(payload.span(), offset, stored.span(), 0);
    payload = stored.slice(offset, payload.size());
    offset += payload.size();
  }
  Entry& remembered = remember(delta.message, stored.size());
  batch.put(keys::with(prefix_, delta.message.number()), std::move(stored));
  for (const pb::Rewrite& rewrite : entry.rewrites())
    hold(batch, remembered, ranks, rewrite, delta.payloads[rewrite.change()]);
  return payloads;
}

DeltaLog::Entry& DeltaLog::remember(const pb::Delta& delta, uint64_t bytes) {
  Entry& entry = entries_.emplace_back(DeltaNumber{delta.number()}, bytes);
  for (const pb::CellChange& change : delta.changes()) entry.ranks.push_back(Rank{change.rank()});
  bytes_ += bytes;
  return entry;
}

void DeltaLog::trim(WriteBatch& batch, DeltaNumber through) {
  for (; !entries_.empty() && entries_.front().number <= through; entries_.pop_front()) {
    const Entry& entry = entries_.front();
    batch.erase(keys::with(prefix_, raw(entry.number)));
    if (entry.has_rewrites) batch.erase_prefix(payloads_key(entry.number));
    bytes_ -= entry.bytes;
  }
}

pb::LogEntry DeltaLog::load(DeltaNumber number, Bytes& stored) const {
  const auto found = tables_.get(keys::with(prefix_, raw(number)));
  if (!found) throw DiskFailure(DiskFailure::Kind::kCorrupt, "a Δ-record is missing from the log");
  stored = *found;
  return entry_of(stored.text());
}

Delta DeltaLog::read(DeltaNumber number) const {
  Bytes stored;
  pb::LogEntry entry = load(number, stored);
  Delta delta{std::move(*entry.mutable_delta()), {}};
  size_t offset = kLengthSize + number_at(stored.text(), 0, kLengthSize);
  for (const uint32_t length : entry.lengths()) {
    delta.payloads.push_back(stored.slice(offset, length));
    offset += length;
  }
  for (const pb::Rewrite& rewrite : entry.rewrites()) {
    const auto payload = tables_.get(keys::with(payloads_key(number), rewrite.change(), 4));
    if (!payload) throw DiskFailure(DiskFailure::Kind::kCorrupt, "a Δ-record lacks its payload");
    delta.payloads[rewrite.change()] = *payload;
  }
  return delta;
}

std::vector<DeltaNumber> DeltaLog::touching(Rank rank, DeltaNumber after) const {
  std::vector<DeltaNumber> numbers;
  for (auto entry = std::ranges::upper_bound(entries_, after, {}, &Entry::number);
       entry != entries_.end(); ++entry) {
    if (std::ranges::find(entry->ranks, rank) != entry->ranks.end())
      numbers.push_back(entry->number);
  }
  return numbers;
}

}  // namespace lhrs
