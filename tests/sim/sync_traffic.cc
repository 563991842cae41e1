#include "tests/sim/sync_traffic.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include "common/runtime/coverage.h"
#include "tests/sim/file_traffic.h"

namespace lhrs::sim {

void SyncTraffic::on_black_out() {
  ++black_outs_;
  closed_.clear();
}

Task<Status> SyncTraffic::step(Vfs& vfs) {
  const uint64_t black_outs = black_outs_;
  const Status written = co_await write_file(vfs, black_outs);
  co_return (black_outs != black_outs_ && tells_of_power_cut(written)) ? Ok{} : excused(written);
}

Task<Status> SyncTraffic::write_file(Vfs& vfs, uint64_t black_outs) {
  Draft draft{std::to_string(++files_)};
  CO_LET(const Inode inode, co_await vfs.names().create({}, directory_, draft.name, {S_IFREG}));
  draft.handle = vfs.files().open_new(inode, O_RDWR);
  for (uint64_t changes = 1 + world_.below(3); changes > 0; --changes) {
    CO_TRY(co_await change(vfs, draft));
    CO_TRY(co_await Files::flush(*draft.handle));
    if (changes == 1 && world_.one_in(3)) co_return co_await exchange(vfs, draft);
    if (changes == 1) ++exposures_;
    co_await vfs.client().runtime().sleep(world_.up_to(400ms));
  }
  if (world_.one_in(3)) {
    const std::string name = draft.name + "r";
    CO_TRY(co_await vfs.names().rename(directory_, draft.name, directory_, name,
                                       RenameMode::kNoReplace));
    draft.name = name;
  }
  if (black_outs == black_outs_) closed_[draft.name] = draft.content;
  if (world_.one_in(4)) co_return Ok{};
  // As PostgreSQL does.
  if (world_.one_in(3)) {
    draft.handle.reset();
    co_await vfs.client().runtime().sleep(world_.up_to(400ms));
    CO_LET(draft.handle, co_await open_file(vfs, inode.id, O_RDONLY));
  }
  co_return co_await sync(vfs, draft);
}

Task<Status> SyncTraffic::change(Vfs& vfs, Draft& draft) {
  OpenFile& file = *draft.handle->file;
  std::string& content = draft.content;
  const uint64_t kind = world_.below(6);
  if (kind == 0) {
    content.resize(world_.below(content.size() + 1));
    CO_TRY(co_await vfs.attributes().set(file.id(), {.size = content.size()}));
    co_return Ok{};
  }
  const bool striped = kind == 1;
  std::string bytes(striped ? size_t{4} * kBlockSize : 1 + world_.below(kBlockSize), '\0');
  for (char& byte : bytes) byte = static_cast<char>(world_.random());
  if (kind == 2) {
    content += bytes;
    CO_TRY(co_await file.append(Bytes::copy_of(bytes)));
    co_return Ok{};
  }
  const uint64_t offset = striped ? 0 : world_.below(content.size() + 1);
  content.replace(offset, bytes.size(), bytes);
  co_return file.write(offset, Bytes::copy_of(bytes));
}

// With a FIFO, since securing another file would mostly sync the same nodes.
Task<Status> SyncTraffic::exchange(Vfs& vfs, Draft& draft) {
  const std::string name = draft.name + "x";
  CO_TRY(co_await vfs.names().create({}, directory_, name, {S_IFIFO}));
  exchanged_[name] = draft.content;
  CO_TRY(
      co_await vfs.names().rename(directory_, name, directory_, draft.name, RenameMode::kExchange));
  ++exposures_;
  co_return Ok{};
}

Task<Status> SyncTraffic::sync(Vfs& vfs, Draft& draft) {
  CO_LET(const auto other, co_await open_file(vfs, draft.handle->file->id(), O_RDONLY));
  const Status synced = co_await Files::sync(*draft.handle);
  if (synced) synced_[draft.name] = draft.content;
  if (!synced.is(Code::kOutdated)) co_return synced;
  reached("sync reported a power cut");
  if (co_await Files::sync(*other)) co_return invalid("only one descriptor was told of a loss");
  co_return synced;
}

Task<Status> SyncTraffic::verify(Vfs& vfs) {
  synced_.merge(closed_);
  for (const auto& [name, content] : exchanged_) {
    const auto inode = co_await vfs.names().lookup(directory_, name);
    if (inode && S_ISREG(inode->data.mode())) synced_[name] = content;
  }
  for (const auto& [name, promised] : synced_) {
    const auto inode = co_await vfs.names().lookup(directory_, name);
    if (!inode) co_return invalid(fmt::format("the closed or synced file {} is gone", name));
    CO_LET(const auto handle, co_await open_file(vfs, inode->id, O_RDONLY));
    CO_LET(const std::string content, co_await read_all(vfs, *handle, size_t{8} * kBlockSize));
    if (content != promised)
      co_return invalid(
          fmt::format("the closed, synced or exchanged file {} has lost writes", name));
  }
  co_return Ok{};
}

}  // namespace lhrs::sim
