#include "tests/sim/log_traffic.h"

#include <fcntl.h>

#include "tests/sim/file_traffic.h"

namespace lhrs::sim {

Task<Status> LogTraffic::step(size_t index, User& user) {
  // A second appender could finish beyond one that stalls, which nothing then tells from a hole.
  const Status done = index == 0   ? co_await rewrite(user.vfs)
                      : index == 1 ? co_await append(user)
                                   : co_await check_head(user.vfs);
  co_return upsets_ > 0 && done.is(Code::kOutdated) ? Ok{} : excused(done);
}

Task<Status> LogTraffic::append(User& user) {
  CO_LET(const auto handle, co_await open_file(user.vfs, file_, O_WRONLY));
  // Mostly between its claim and its blocks.
  const auto stall = [](User& self, Duration after, Duration pause) -> Task<> {
    co_await self.process.sleep(after);
    if (self.process.paused_until() <= self.process.world().now()) self.process.pause(pause);
  };
  user.spawn(stall(user, world_.up_to(1ms), world_.up_to(world_.one_in(4) ? 1s : 100ms)));
  const size_t size = 1 + world_.below(world_.one_in(4) ? 8 * kBlockSize : kBlockSize / 4);
  CO_TRY(co_await handle->file->append(Bytes::copy_of(std::string(size, 'a'))));
  co_return Ok{};
}

Task<Status> LogTraffic::rewrite(Vfs& vfs) {
  CO_TRY(co_await check_head(vfs));
  CO_LET(const auto handle, co_await open_file(vfs, file_, O_WRONLY));
  co_await vfs.client().runtime().sleep(world_.up_to(5ms));
  const uint64_t upsets = upsets_;
  head_.clear();
  ++rewrites_;
  CO_TRY(co_await vfs.attributes().set(file_, {.size = 0}));
  std::string head(1 + world_.below(uint64_t{3} * kBlockSize), 'A' + world_.below(26));
  CO_TRY(handle->file->write(0, Bytes::copy_of(head)));
  CO_TRY(co_await Files::flush(*handle));
  if (world_.one_in(2)) {
    CO_TRY(co_await vfs.attributes().set(file_, {.size = head.size()}));
    CO_TRY(co_await vfs.attributes().set(file_, {.size = head.size() + kBlockSize}));
    // An append may have come between the two.
    CO_LET(const std::string found, co_await read_all(vfs, *handle, size_t{8} * kBlockSize));
    head += found.substr(std::min(head.size(), found.size()), kBlockSize);
  }
  if (upsets == upsets_) head_ = std::move(head);
  co_return Ok{};
}

Task<Status> LogTraffic::check_head(Vfs& vfs) {
  const std::string head = head_;
  const uint64_t rewrites = rewrites_;
  if (head.empty()) co_return Ok{};
  CO_LET(const auto handle, co_await open_file(vfs, file_, O_RDONLY));
  CO_LET(const std::string content, co_await read_all(vfs, *handle, size_t{8} * kBlockSize));
  if (rewrites == rewrites_ && !head_.empty() && !content.starts_with(head))
    co_return invalid("an append has landed inside a rewritten file");
  co_return Ok{};
}

}  // namespace lhrs::sim
