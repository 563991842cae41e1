#include "server/store/delta_log.h"

#include <numeric>

namespace lhrs {
namespace {

constexpr size_t kLengthSize = 4;

pb::LogEntry entry_of(std::string_view stored) {
  const std::string_view rest = stored.substr(std::min(kLengthSize, stored.size()));
  const uint64_t size = number_at(stored, 0, kLengthSize);
  auto entry = parse_stored<pb::LogEntry>(rest.substr(0, size));
  if (entry.lengths_size() != entry.delta().changes_size() ||
      std::accumulate(entry.lengths().begin(), entry.lengths().end(), size) != rest.size()) {
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "a Δ-record of the log is garbled");
  }
  return entry;
}

}  // namespace

DeltaLog::DeltaLog(const Tables& tables, ShardId shard, uint32_t column)
    : tables_(tables), prefix_(keys::of_column(shard, keys::JournalKind::kLog, column)) {
  tables_.scan_prefix(prefix_, [this](auto, std::string_view stored) {
    remember(entry_of(stored).delta(), stored.size());
    return true;
  });
}

Parts DeltaLog::append(WriteBatch& batch, const Delta& delta) {
  require(delta.number() > last() &&
          std::cmp_equal(delta.payloads.size(), delta.message.changes_size()));
  pb::LogEntry entry;
  // Lent, since a copy would cost more than all else here.
  entry.unsafe_arena_set_allocated_delta(const_cast<pb::Delta*>(&delta.message));
  for (const Bytes& payload : delta.payloads) entry.add_lengths(payload.size());
  const std::string head =
      keys::with("", entry.ByteSizeLong(), kLengthSize) + entry.SerializeAsString();
  std::ignore = entry.unsafe_arena_release_delta();
  Bytes stored = Bytes::uninitialized(head.size() + total_size(delta.payloads));
  copy_overlap(view_of(head), 0, stored.span(), 0);
  size_t offset = head.size();
  Parts payloads;
  payloads.reserve(delta.payloads.size());
  for (const Bytes& payload : delta.payloads) {
    copy_overlap(payload.span(), offset, stored.span(), 0);
    payloads.push_back(stored.slice(offset, payload.size()));
    offset += payload.size();
  }
  remember(delta.message, stored.size());
  batch.put(keys::with(prefix_, delta.message.number()), std::move(stored));
  return payloads;
}

void DeltaLog::remember(const pb::Delta& delta, uint64_t bytes) {
  Entry& entry = entries_.emplace_back(DeltaNumber{delta.number()}, bytes);
  for (const pb::CellChange& change : delta.changes()) entry.ranks.push_back(Rank{change.rank()});
  bytes_ += bytes;
}

void DeltaLog::trim(WriteBatch& batch, DeltaNumber through) {
  for (; !entries_.empty() && entries_.front().number <= through; entries_.pop_front()) {
    batch.erase(keys::with(prefix_, raw(entries_.front().number)));
    bytes_ -= entries_.front().bytes;
  }
}

Delta DeltaLog::read(DeltaNumber number) const {
  const auto stored = tables_.get(keys::with(prefix_, raw(number)));
  if (!stored) throw DiskFailure(DiskFailure::Kind::kCorrupt, "a Δ-record is missing from the log");
  pb::LogEntry entry = entry_of(stored->text());
  Delta delta{std::move(*entry.mutable_delta()), {}};
  size_t offset = kLengthSize + number_at(stored->text(), 0, kLengthSize);
  for (const uint32_t length : entry.lengths()) {
    delta.payloads.push_back(stored->slice(offset, length));
    offset += length;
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
