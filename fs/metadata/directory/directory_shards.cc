#include "fs/metadata/directory/directory_shards.h"

#include "common/addressing/features.h"
#include "common/runtime/coverage.h"
#include "fs/metadata/directory/shard_ranges.h"

namespace lhrs {
namespace {

constexpr size_t kMostAbsencesRemembered = 4096;

}  // namespace

DirectoryShards::DirectoryShards(Catalog& catalog, DirectoryReader& reader, NextSerial next_serial)
    : catalog_(catalog), reader_(reader), next_serial_(std::move(next_serial)) {
  reader_.on_miss = [this](const Sighting& sighting) { note_miss(sighting); };
}

Task<Result<std::vector<Inode>>> DirectoryShards::path_to(InodeId directory,
                                                          const std::string& name) {
  if (name.size() > kLongestName) co_return posix(ENAMETOOLONG);
  std::vector<Inode> path;
  for (std::optional<InodeId> next = directory; next;) {
    auto inode = co_await catalog_.inode(*next, Catalog::Freshness::kAny);
    if (!inode && is_errno(inode.error(), ESTALE))
      inode = co_await catalog_.inode(*next, Catalog::Freshness::kNow);
    if (!inode && is_errno(inode.error(), ESTALE) && !path.empty()) {
      CO_LET(const Inode above, co_await catalog_.inode(path.back().id, Catalog::Freshness::kNow));
      co_return shard_for(above.data, entry_offset(name)) == next ? posix(EIO) : wrong_shard();
    }
    CO_LET(path.emplace_back(), std::move(inode));
    next = shard_for(path.back().data, entry_offset(name));
  }
  co_return path;
}

// If the name has gone from there since, no shard above has it either.
std::optional<InodeId> DirectoryShards::cached_place(const std::vector<Inode>& path,
                                                     const std::string& name) {
  for (const Inode& shard : path) {
    const auto entry = catalog_.find(entry_key(shard.id, name));
    if (entry && entry->version.content) return shard.id;
  }
  return std::nullopt;
}

Task<Result<NamePlace>> DirectoryShards::find(InodeId directory, std::string name) {
  CO_LET(const auto path, co_await path_to(directory, name));
  auto shard = path.front().data.has_shards() ? cached_place(path, name) : directory;
  if (!shard) {
    CO_LET(const Sighting found, co_await reader_.find(directory, name, Catalog::Freshness::kAny));
    shard = found.shard();
  }
  co_return NamePlace{directory, *shard, std::move(name)};
}

Task<Result<NamePlace>> DirectoryShards::find_or_make_room(InodeId directory, std::string name) {
  CO_LET(const auto path, co_await path_to(directory, name));
  if (const auto shard = cached_place(path, name))
    co_return NamePlace{directory, *shard, std::move(name)};
  if (path.back().data.has_shards() || is_full(path.back())) {
    CO_TRY(co_await add_shard(directory, path.back().id, entry_offset(name)));
    co_return wrong_shard();
  }
  // Files that are made here and then moved away keep the hash, so the shard gets another.
  if (path.size() > 1 && hashes_.is_overfull(hash_of(path.back().id))) {
    hashes_.postpone(hash_of(path.back().id));
    if (co_await remove_shard(path[path.size() - 2].id, path.back().id)) co_return wrong_shard();
  }
  for (const Inode& sealed : std::span(path).first(path.size() - 1)) {
    CO_LET(const bool lacks, co_await lacks_for_good(sealed.id, name));
    if (!lacks) co_return NamePlace{directory, sealed.id, std::move(name)};
  }
  co_return NamePlace{directory, path.back().id, std::move(name)};
}

bool DirectoryShards::is_full(const Inode& shard) {
  const Client& client = catalog_.client();
  const Limits& limits = client.runtime().limits();
  return (shard.data.names() >= limits.names_per_shard ||
          (shard.data.shard_of() == 0 && hashes_.is_overfull(hash_of(shard.id)))) &&
         S_ISDIR(shard.data.mode()) && shard.data.shard_level() + limits.shard_bits < kOffsetBits &&
         has_feature(client.locator().map().volume(), Feature::kDirectoryShards);
}

Task<Status> DirectoryShards::add_shard(InodeId directory, InodeId above, uint64_t offset) {
  CO_LET(const uint64_t serial, co_await next_serial_());
  const InodeId id = make_inode_id(serial, hashes_.draw());
  co_return co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * upper, co_await operation.directory({directory, above}));
    if (!upper->has_shards()) {
      if (!is_full({above, *upper})) co_return Ok{};
      // One shard will do if only the hash is full.
      const Limits& limits = operation.client().runtime().limits();
      const uint32_t bits = upper->names() >= limits.names_per_shard ? limits.shard_bits : 0;
      upper->mutable_shards()->mutable_ids()->Resize(1 << bits, 0);
    }
    if (shard_for(*upper, offset)) co_return Ok{};
    reached("shard added");
    upper->mutable_shards()->set_ids(shard_index(*upper, offset), raw(id));
    pb::Inode& shard = make_inode(operation, id, S_IFDIR, 0, 0);
    shard.set_parent(raw(above));
    shard.set_shard_of(raw(directory));
    inherit_realms(id, shard, *upper);
    shard.set_shard_level(upper->shard_level() + shard_bits(*upper));
    operation.delegate(id);
    // So that a durable read of the one above shows whether its seal is on disk.
    operation.transaction().primary = hash_of(above);
    operation.transaction().sync = true;
    co_return Ok{};
  });
}

bool DirectoryShards::note_miss(const Sighting& sighting) {
  const auto durable = durable_.find(sighting.shard());
  if (durable == durable_.end() || sighting.has_intent || !sighting.parent ||
      durable->second.first != sighting.parent->shards().removals() ||
      sighting.as_of < durable->second.second)
    return false;
  if (absent_for_good_.size() >= kMostAbsencesRemembered) absent_for_good_.clear();
  absent_for_good_.insert(sighting.entry.key.name);
  return true;
}

Task<Result<bool>> DirectoryShards::lacks_for_good(InodeId sealed, const std::string& name) {
  if (absent_for_good_.contains(entry_key(sealed, name).name)) co_return true;
  CO_LET(Sighting seen, co_await reader_.sight(sealed, name, Catalog::Freshness::kAny));
  if (seen.entry.content || note_miss(seen)) co_return !seen.entry.content;
  reached("absence in a sealed shard made durable");
  CO_LET(seen, co_await reader_.sight(sealed, name, Catalog::Freshness::kDurable));
  if (seen.entry.content) co_return false;
  if (seen.has_intent) {
    // Its decision lies in another bucket, and may not be on disk.
    CO_TRY(co_await catalog_.transactor().clear_intent(seen.entry));
    CO_LET(const Version inode, co_await catalog_.get(inode_key(sealed)));
    CO_TRY(co_await catalog_.transactor().clear_intent(inode));
  }
  if (seen.has_intent || !seen.parent || !seen.parent->has_shards()) co_return wrong_shard();
  if (durable_.size() >= kMostAbsencesRemembered) durable_.clear();
  durable_[sealed] = {seen.parent->shards().removals(), catalog_.client().runtime().now()};
  co_return true;
}

// The change itself has been made, so a failure here is nobody's.
Task<> DirectoryShards::touch(const NamePlace& place) {
  if (place.shard == place.directory) co_return;
  const auto cached = catalog_.cached_inode(place.directory);
  if (cached && same_time(cached->data.mtime(), catalog_.now())) co_return;
  std::ignore = co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * directory, co_await operation.inode(place.directory));
    operation.touch(*directory);
    operation.delegate(place.directory);
    operation.transaction().use_reserve = true;
    co_return Ok{};
  });
}

Task<Result<bool>> DirectoryShards::prune(InodeId directory) {
  CO_LET(const Inode inode, co_await catalog_.inode(directory, Catalog::Freshness::kAny));
  if (!has_any_shard(inode.data)) co_return false;
  for (std::string position = listing_position(0); !position.empty();) {
    CO_LET(const auto entries, co_await reader_.list(directory, position));
    if (!entries.empty()) co_return false;
  }
  const Status removed = co_await remove_shards_below(directory);
  // If another mount has come first, the caller sees what it has left.
  if (!removed && !is_errno(removed.error(), ESTALE)) co_return removed.error();
  co_return true;
}

// One at a time, each only if it is empty. A name that is added meanwhile gets a new one.
Task<Status> DirectoryShards::remove_shards_below(InodeId id) {
  CO_LET(const Inode above, co_await catalog_.inode(id, Catalog::Freshness::kNow));
  for (const uint64_t shard : above.data.shards().ids()) {
    if (shard == 0) continue;
    const Status below = co_await remove_shards_below(InodeId{shard});
    if (!below && !is_errno(below.error(), ESTALE)) co_return below;
    CO_TRY(co_await remove_shard(id, InodeId{shard}));
  }
  co_return Ok{};
}

Task<Status> DirectoryShards::remove_shard(InodeId above, InodeId shard) {
  co_return co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * upper, co_await operation.inode(above));
    if (std::ranges::count(upper->shards().ids(), raw(shard)) == 0) co_return Ok{};
    CO_TRY(co_await operation.expect_empty(shard));
    reached("shard removed");
    operation.erase_inode(shard);
    std::ranges::replace(*upper->mutable_shards()->mutable_ids(), raw(shard), uint64_t{0});
    operation.transaction().primary = hash_of(above);
    operation.transaction().use_reserve = true;
    co_return Ok{};
  });
}

}  // namespace lhrs
