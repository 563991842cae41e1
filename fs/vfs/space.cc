#include "fs/vfs/space.h"

namespace lhrs {

Task<Result<Space>> SpaceMeter::get() {
  Runtime& runtime = client_.runtime();
  if (space_ && runtime.now() < space_until_) co_return *space_;
  pb::Request request;
  request.mutable_status();
  const auto reply = co_await client_.locator().ask_coordinator(std::move(request), runtime.now());
  space_until_ = runtime.now() + (reply ? 250ms : 5s);
  // The volume serves without its coordinator, and the last figures are better than an error.
  if (!reply || std::cmp_less(reply->status().files_size(), kFirstFiles))
    co_return space_.value_or(Space{});
  const pb::FileStatus& blocks = reply->status().files(raw(FileId::kBlocks));
  const pb::FileStatus& names = reply->status().files(raw(FileId::kNames));
  co_return space_.emplace(blocks.data_bytes() + names.data_bytes(), reply->status().free_bytes(),
                           names.records() * 2 / 5, reply->status().free_bytes() / (4 * kKiB));
}

Task<Result<Space>> SpaceMeter::get_at(InodeId id) {
  CO_LET(Space space, co_await get());
  // `df` must not wait for a bucket that is away, unless there is a quota to tell of.
  std::optional<Inode> inode;
  const auto look = [&]() -> Task<Status> {
    CO_LET(inode, co_await catalog_.inode(id, Catalog::Freshness::kRecent));
    co_return Ok{};
  };
  const auto time_out = [&]() -> Task<Status> {
    co_await client_.runtime().sleep(500ms);
    inode = catalog_.cached_inode(id);
    co_return Ok{};
  };
  std::vector<Task<Status>> endings;
  endings.push_back(look());
  endings.push_back(time_out());
  std::ignore = co_await first_of(client_.runtime(), std::move(endings));
  std::map<Measure, uint64_t> least_left;
  for (const uint64_t realm :
       inode ? inode->data.realms() : pb::Inode::default_instance().realms()) {
    CO_LET(const QuotaStanding quota, co_await catalog_.quotas().read(InodeId{realm}));
    const auto confine = [&](Measure measure, uint64_t limit, uint64_t count, uint64_t& used,
                             uint64_t& free) {
      const uint64_t left = limit - std::min(limit, count);
      if (limit == 0 || left > least_left.try_emplace(measure, left).first->second) return;
      least_left[measure] = left;
      used = count;
      free = std::min(free, left);
    };
    confine(Measure::kBytes, quota.limits.max_bytes(), quota.bytes, space.used_bytes,
            space.free_bytes);
    confine(Measure::kFiles, quota.limits.max_files(), quota.files, space.inodes,
            space.free_inodes);
  }
  co_return space;
}

}  // namespace lhrs
