#include "tests/sim/burst_traffic.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include "common/runtime/coverage.h"
#include "tests/sim/file_traffic.h"
#include "tests/sim/tree_traffic.h"

namespace lhrs::sim {
namespace {

constexpr uint32_t kModeAtClose = 0640;

Task<Result<std::string>> content_of(Vfs& vfs, InodeId directory, std::string name) {
  CO_LET(const Inode inode, co_await vfs.names().lookup(directory, name));
  CO_LET(const auto handle, co_await open_file(vfs, inode.id, O_RDONLY));
  CO_LET(std::string content, co_await read_all(vfs, *handle, size_t{4} * kBlockSize));
  CO_LET(const Inode now, co_await vfs.attributes().get(inode.id));
  if (name.front() == 'f' && (now.data.mode() & ALLPERMS) != kModeAtClose)
    content += " without its mode";
  co_return content;
}

}  // namespace

void BurstTraffic::on_black_out() {
  ++black_outs_;
  for (Burst& burst : bursts_) burst.is_prefix = false;
}

Task<Status> BurstTraffic::write_file(Vfs& vfs, Burst& burst, int number) {
  const bool writes_back = vfs.catalog().committer().writes_back;
  const auto begin = [&]() -> Tree& {
    burst.states.push_back(burst.states.back());
    return burst.states.back();
  };
  const auto end = [&] {
    burst.returned = burst.states.size() - 1;
    if (!writes_back) burst.promised = burst.returned;
  };
  const std::string draft = "t" + std::to_string(number);
  begin()[draft];
  CO_LET(const Inode inode, co_await vfs.names().create({}, burst.directory, draft, {S_IFREG}));
  const auto handle = vfs.files().open_new(inode, O_WRONLY);
  end();

  const std::string content(1 + world_.below(world_.one_in(4) ? 3 * kBlockSize : kBlockSize),
                            static_cast<char>('a' + number));
  begin()[draft] = content;
  CO_TRY(handle->file->write(0, Bytes::copy_of(content)));
  CO_TRY(co_await vfs.attributes().set(inode.id, {.mode = kModeAtClose}));
  CO_TRY(co_await Files::flush(*handle));
  end();

  const std::string name = "f" + std::to_string(number);
  Tree& renamed = begin();
  renamed[name] = renamed.extract(draft).mapped();
  CO_TRY(co_await vfs.names().rename(burst.directory, draft, burst.directory, name,
                                     RenameMode::kReplace));
  end();
  if (number % 3 != 2) co_return Ok{};
  const std::string earlier = "f" + std::to_string(number - 2);
  begin().erase(earlier);
  CO_TRY(co_await vfs.names().remove(burst.directory, earlier, false));
  end();
  co_return Ok{};
}

Task<Status> BurstTraffic::write(Vfs& vfs) {
  Burst& burst = bursts_.emplace_back(std::to_string(bursts_.size()));
  burst.lapses = lapses();
  const uint64_t dropped = vfs.client().runtime().meters().dropped_operations;
  // Calls that come after a drop build on what is left.
  const Finally note_drops([&, &meters = vfs.client().runtime().meters()] {
    burst.is_prefix &= meters.dropped_operations == dropped;
  });
  const auto calls = [&]() -> Task<Status> {
    CO_LET(const Inode made, co_await vfs.names().create({}, top_, burst.name, {S_IFDIR}));
    burst.directory = made.id;
    UnsyncedWrites::Watch watch = vfs.directories().watch(made.id);
    for (int number = 0, count = 1 + static_cast<int>(world_.below(5)); number < count; ++number) {
      CO_TRY(co_await write_file(vfs, burst, number));
      if (world_.one_in(4)) co_await vfs.client().runtime().sleep(world_.up_to(20ms));
    }
    if (world_.one_in(2)) co_return Ok{};
    CO_TRY(co_await vfs.directories().sync(watch));
    burst.promised = burst.returned;
    co_return Ok{};
  };
  const Status done = co_await calls();
  const bool upset = black_outs_ > 0 || vfs.client().runtime().meters().dropped_operations > 0;
  burst.is_prefix &= static_cast<bool>(done);
  co_return upset&& tells_of_power_cut(done) ? Ok{} : excused(done);
}

Task<Status> BurstTraffic::look(Vfs& vfs) {
  if (bursts_.empty()) co_return Ok{};
  const Burst& burst = bursts_.back();
  const Tree closed = burst.states[burst.returned];
  // Of these, none is renamed or removed any more.
  const auto file = std::ranges::find_if(closed.rbegin(), closed.rend(), [](const auto& entry) {
    return entry.first.front() == 'f' && (entry.first.back() - '0') % 3 != 0;
  });
  if (file == closed.rend()) co_return Ok{};
  const auto directory = co_await vfs.names().lookup(top_, burst.name);
  const auto content =
      directory ? co_await content_of(vfs, directory->id, file->first) : directory.error();
  if (!burst.is_prefix || (burst.promised < burst.returned && burst.lapses != lapses()))
    co_return Ok{};
  if (!content && !content.is(Code::kPosix)) co_return excused(content.error());
  if (!content || *content != file->second)
    co_return invalid("another mount does not see a closed file: " + burst.name + "/" +
                      file->first);
  co_return Ok{};
}

Task<Status> BurstTraffic::verify(Vfs& vfs) {
  for (const Burst& burst : bursts_) {
    if (!burst.is_prefix || burst.directory == InodeId{}) continue;
    Tree found;
    CO_LET(const auto entries, co_await list_all(vfs, burst.directory));
    for (const DirectoryEntry& entry : entries) {
      CO_LET(found[entry.name], co_await content_of(vfs, burst.directory, entry.name));
    }
    if (std::ranges::count(std::span(burst.states).subspan(burst.promised), found) == 0) {
      co_return invalid(fmt::format("burst {} has left no prefix of its calls from {} of {} on",
                                    burst.name, burst.promised, burst.states.size() - 1));
    }
  }
  co_return Ok{};
}

}  // namespace lhrs::sim
