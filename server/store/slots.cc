#include "server/store/slots.h"

namespace lhrs {
namespace {

constexpr std::string_view kPoolFile = "pool-";
// A disk may be larger than the largest file of its filesystem.
constexpr uint64_t kPoolFileSize = 1024 * kGiB;

uint64_t offset_in_class(Place slot) { return index_of(slot.rank) * capacity_of(slot.rank); }

std::string slot_file(Place slot) {
  const std::string size_class = std::to_string(class_of(slot.rank));
  if (slot.shard != kPool) return std::to_string(raw(slot.shard)) + "-" + size_class;
  return std::string(kPoolFile) + size_class + "-" +
         std::to_string(offset_in_class(slot) / kPoolFileSize);
}

uint64_t slot_offset(Place slot) {
  return slot.shard == kPool ? offset_in_class(slot) % kPoolFileSize : offset_in_class(slot);
}

}  // namespace

Slots::Slots(Runtime& runtime, Disk& disk, Tables& tables)
    : runtime_(runtime), disk_(disk), tables_(tables) {
  open_shard(kPool);
  tables_.scan_prefix(keys::of(kPool, keys::Kind::kSharers), [&](auto key, auto count) {
    const Rank slot{keys::last_number(key)};
    sharers_[slot] = number_at(count, 0, 4);
    shared_bytes_ += uint64_t{sharers_[slot]} * capacity_of(slot);
    return true;
  });
}

void Slots::open_shard(ShardId shard) {
  taken_[shard].load(tables_, keys::of(shard, keys::Kind::kSlots));
  tables_.scan_prefix(keys::of(shard, keys::JournalKind::kGivenUp), [&](auto key, auto) {
    given_up_.insert({shard, Rank{keys::last_number(key)}});
    return true;
  });
}

void Slots::forget_shard(ShardId shard) { taken_.erase(shard); }

ShardId Slots::shard_of_file(const std::string& name) {
  if (name.starts_with(kPoolFile)) return kPool;
  return ShardId{static_cast<uint32_t>(std::strtoul(name.c_str(), nullptr, 10))};
}

void Slots::set_taken(WriteBatch& batch, Place slot, bool taken) {
  RankSet& set = taken_.at(slot.shard);
  set.set(slot.rank, taken);
  set.save(batch, keys::of(slot.shard, keys::Kind::kSlots), slot.rank);
}

uint64_t Slots::take(WriteBatch& batch, uint32_t size_class) {
  const Rank slot = taken_.at(kPool).next_free(make_rank(size_class, 0));
  set_taken(batch, {kPool, slot}, true);
  return index_of(slot);
}

void Slots::count_sharers(WriteBatch& batch, Rank slot, int change) {
  std::string key = keys::of(kPool, keys::Kind::kSharers, slot);
  shared_bytes_ += change * int64_t{capacity_of(slot)};
  if (const uint32_t count = sharers_[slot] += change; count > 0) {
    batch.put(std::move(key), Bytes::copy_of(keys::with("", count, 4)));
  } else {
    batch.erase(std::move(key));
    sharers_.erase(slot);
  }
}

void Slots::share(WriteBatch& batch, Rank slot) { count_sharers(batch, slot, 1); }

Slots::Pin Slots::pin(Place slot) {
  Pin pin = pins_[slot].lock();
  if (!pin) pins_[slot] = pin = std::make_shared<const Place>(slot);
  return pin;
}

bool Slots::is_pinned(Place slot) const {
  const auto found = pins_.find(slot);
  return found != pins_.end() && !found->second.expired();
}

void Slots::claim(WriteBatch& batch, Place slot, const Bytes& bytes) {
  tables_.claims().add(batch, slot_file(slot), slot_offset(slot), bytes);
}

void Slots::give_up(WriteBatch& batch, Place slot) {
  if (is_shared(slot)) {
    count_sharers(batch, slot.rank, -1);
    return;
  }
  batch.put(keys::of(slot.shard, keys::JournalKind::kGivenUp, slot.rank));
  given_up_.insert(slot);
}

bool Slots::any_given_up() const {
  return !reclaiming_.empty() ||
         !std::ranges::all_of(given_up_, [this](Place slot) { return is_pinned(slot); });
}

Task<> Slots::reclaim() {
  constexpr uint64_t kLongestRun = 32;
  constexpr ptrdiff_t kRunsAtOnce = 16;
  reclaiming_ = std::exchange(given_up_, {});
  std::erase_if(pins_, [](const auto& pin) { return pin.second.expired(); });
  for (const auto& [slot, pin] : pins_) given_up_.insert(reclaiming_.extract(slot));
  if (reclaiming_.empty()) co_return;
  co_await tables_.sync();
  std::vector<DiskRead> ranges;
  // From the end, so that a file can shrink.
  for (auto next = reclaiming_.rbegin(); next != reclaiming_.rend();) {
    Place first = *next++;
    uint64_t count = 1;
    for (; count < kLongestRun && slot_offset(first) > 0 && next != reclaiming_.rend() &&
           *next == Place{first.shard, Rank{raw(first.rank) - 1}};
         ++count)
      first = *next++;
    if (taken_.contains(first.shard))
      ranges.push_back({slot_file(first), slot_offset(first), count * capacity_of(first.rank)});
  }
  for (auto next = ranges.begin(); next != ranges.end();) {
    const auto first = std::exchange(next, next + std::min(kRunsAtOnce, ranges.end() - next));
    discarding_since_ = runtime_.now();
    co_await disk_.discard({first, next});
  }
  discarding_since_ = kNever;
  // Otherwise a power cut could leave space in use that nothing refers to.
  tables_.file_sync().note_write();
  co_await tables_.file_sync()();
  WriteBatch batch;
  for (const Place slot : std::exchange(reclaiming_, {})) {
    if (!taken_.contains(slot.shard)) continue;
    set_taken(batch, slot, false);
    batch.erase(keys::of(slot.shard, keys::JournalKind::kGivenUp, slot.rank));
  }
  tables_.write(batch);
}

void Slots::read(Place slot, uint32_t offset, ByteSpan out) const {
  disk_.read_file(slot_file(slot), slot_offset(slot) + offset, out);
}

bool Slots::write(Place slot, uint32_t offset, ByteView bytes) {
  require(!is_shared(slot));
  tables_.file_sync().note_write();
  return disk_.write_file(slot_file(slot), slot_offset(slot) + offset, bytes);
}

void Slots::punch(Place slot, uint32_t offset, uint64_t length) {
  tables_.file_sync().note_write();
  disk_.punch_file(slot_file(slot), slot_offset(slot) + offset, length);
}

}  // namespace lhrs
