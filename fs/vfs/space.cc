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
                           names.records() * 2 / 5);
}

}  // namespace lhrs
