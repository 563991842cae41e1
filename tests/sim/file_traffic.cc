#include "tests/sim/file_traffic.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

namespace lhrs::sim {
namespace {

constexpr const char* kWholeFile = "whole";
constexpr size_t kWholeSize = size_t{5} * kBlockSize;

// Through the descriptor of a lock that has gone to another mount.
Task<> try_to_do_harm(World& world, Vfs& vfs, FileHandle& handle) {
  // The mount may have started over by then.
  co_await vfs.client().runtime().sleep(world.up_to(3s));
  const Bytes bytes = Bytes::copy_of(std::string(kBlockSize, '\x7f'));
  std::ignore = co_await vfs.attributes().set(handle.file->id(), {.size = 1}, handle.file);
  std::ignore = co_await vfs.files().allocate(handle, FALLOC_FL_ZERO_RANGE, 0, Content::kLargest);
  std::ignore = co_await handle.file->append(bytes);
  std::ignore = handle.file->write(0, bytes);
}

}  // namespace

Status excused(Status status) {
  const bool full = !status && errno_of(status.error()) == ENOSPC;
  return full || status.is(Code::kRevoked) ? Ok{} : status;
}

bool tells_of_power_cut(const Status& status) {
  return status.is(Code::kOutdated) ||
         (!status && (is_errno(status.error(), ESTALE) || is_errno(status.error(), ENOENT)));
}

Task<Result<std::string>> read_all(Vfs& vfs, FileHandle& handle, uint64_t step) {
  std::string content;
  for (;;) {
    CO_LET(const Parts parts, co_await vfs.files().read(handle, content.size(), step));
    for (const Bytes& part : parts) content += part.text();
    if (total_size(parts) < step) co_return content;
  }
}

Task<Result<std::unique_ptr<FileHandle>>> open_file(Vfs& vfs, InodeId id, int flags) {
  const auto pid = static_cast<uint32_t>(vfs.client().runtime().random());
  auto handle = co_await vfs.files().open(id, flags, pid);
  co_return handle || !is_errno(handle.error(), ESTALE) ? std::move(handle)
                                                        : co_await vfs.files().open(id, flags, pid);
}

void Content::allow(const Content& other) {
  for (size_t i = 0; i < kLargest; ++i) bytes[i] |= other.bytes[i];
  sizes.insert(other.sizes.begin(), other.sizes.end());
}

void FileTraffic::set(uint64_t from, std::string_view bytes, uint64_t size) {
  for (const char byte : bytes) now_.bytes.at(from++) = uint64_t{1} << byte;
  now_.sizes = {size};
  since_flush_.allow(now_);
  since_sync_.allow(now_);
}

void FileTraffic::on_crash(size_t user) {
  on_silence(user);
  if (holder_ == user) holder_.reset();
}

Status FileTraffic::goes_on(Turn turn) const {
  if (turn.number == turns_ && turn.black_outs == black_outs_) return Ok{};
  return Error{Code::kRevoked, "the turn is over"};
}

void FileTraffic::on_black_out() {
  ++black_outs_;
  // What the holder still sends meets a size that it did not expect.
  for (uint64_t size = 0; holder_ && size <= Content::kLargest; ++size)
    since_sync_.sizes.insert(size);
  since_flush_ = since_sync_;
  append_failed_ = true;
}

Task<Status> FileTraffic::step(size_t user, Vfs& vfs) {
  auto handle = co_await open_file(vfs, file_, O_RDWR);
  if (!handle) co_return excused(handle.error());
  const auto locked =
      co_await vfs.locks().try_lock(**handle, {LockRequest::Type::kExclusive, 1, true});
  // A mount that was frozen just after it got the lock may have lost it again.
  const bool holds =
      locked && (!silent_.contains(user) || co_await vfs.locks().test_lock(**handle, {}));
  Status status = locked || is_errno(locked.error(), EAGAIN) ? Status(Ok{}) : locked.error();
  if (holds) {
    if (holder_ && !silent_.contains(*holder_)) co_return invalid("two mounts hold one lock");
    holder_ = user;
    appending_ = false;
    append_failed_ |= std::exchange(append_buffered_, false);
    const Turn turn{++turns_, black_outs_};
    status = co_await take_turn(vfs, **handle, turn);
    if (status.is(Code::kOutdated) && black_outs_ > 0) status = Ok{};
    if (turn.number != turns_) co_await try_to_do_harm(world_, vfs, **handle);
    // After a failure, this gives up what is still buffered.
    std::ignore = co_await Files::flush(**handle);
    if (turn.number == turns_) holder_.reset();
  }
  co_await vfs.files().release(**handle);
  co_return excused(status);
}

Task<Status> FileTraffic::take_turn(Vfs& vfs, FileHandle& handle, Turn turn) {
  now_ = since_flush_;
  CO_TRY(co_await check(vfs, handle, turn));
  for (uint64_t changes = world_.below(6); changes > 0; --changes) {
    CO_TRY(co_await change(vfs, handle, turn));
    if (world_.one_in(4)) co_await vfs.client().runtime().sleep(world_.up_to(1s));
    CO_TRY(goes_on(turn));
    if (world_.one_in(3)) CO_TRY(co_await check(vfs, handle, turn));
  }
  if (!world_.one_in(3)) {
    CO_TRY(co_await Files::flush(handle));
    CO_TRY(goes_on(turn));
    since_flush_ = now_;
    append_buffered_ = false;
    co_return Ok{};
  }
  CO_TRY(co_await sync(handle, turn));
  // As a database does, so that some syncs leave the inode alone.
  for (uint64_t more = size() > 0 && world_.one_in(2) ? 6 : 0; more > 0; --more) {
    const uint64_t at = world_.below(size());
    const std::string byte(1, static_cast<char>(1 + world_.below(63)));
    set(at, byte, size());
    CO_TRY(handle.file->write(at, Bytes::copy_of(byte)));
    CO_TRY(co_await sync(handle, turn));
  }
  co_return Ok{};
}

Task<Status> FileTraffic::sync(FileHandle& handle, Turn turn) {
  CO_TRY(co_await Files::sync(handle));
  CO_TRY(goes_on(turn));
  since_flush_ = now_;
  append_buffered_ = false;
  // What a failed write has left beyond the end was not synced.
  std::copy_n(now_.bytes.begin(), size(), since_sync_.bytes.begin());
  since_sync_.sizes = now_.sizes;
  co_return Ok{};
}

Task<Status> FileTraffic::change(Vfs& vfs, FileHandle& handle, Turn turn) {
  // Near the start, where a small file has its head.
  const bool early = world_.one_in(size() == 0 ? 2 : 6);
  const bool striped = !early && world_.one_in(4);
  const uint64_t from = striped ? world_.below(2) * 4 * kBlockSize
                                : world_.below(early ? kBlockSize / 4 : Content::kLargest / 2);
  const uint64_t spread = early ? kBlockSize / 4 : (world_.one_in(2) ? 3 : 1) * kBlockSize;
  std::string bytes((striped ? 4 * kBlockSize : 1) + world_.below(spread), '\0');
  const uint64_t end = from + bytes.size();
  const uint64_t kind = world_.below(6);
  if (kind == 0) {
    const uint64_t next = world_.one_in(3) ? 0 : from;
    set(next, std::string(next < size() ? Content::kLargest - next : 0, '\0'), next);
    CO_TRY(co_await vfs.attributes().set(file_, {.size = next}, handle.file));
    co_return Ok{};
  }
  if (kind == 1) {
    set(from, bytes, size());
    co_return co_await vfs.files().allocate(handle, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                            from, bytes.size());
  }
  for (char& byte : bytes) byte = static_cast<char>(1 + world_.below(63));
  if (kind == 2 && !append_failed_ && size() + bytes.size() <= Content::kLargest) {
    const size_t first = world_.one_in(2) ? bytes.size() : 1 + world_.below(bytes.size());
    CO_TRY(co_await append(handle, turn, bytes.substr(0, first)));
    co_return first == bytes.size() ? Ok{} : co_await append(handle, turn, bytes.substr(first));
  }
  // Until it is flushed, a write may be sent only as far as its last whole stripe.
  for (uint64_t part = round_up(size() + 1, kBlockSize); part < end; part += kBlockSize) {
    since_flush_.sizes.insert(part);
    since_sync_.sizes.insert(part);
  }
  set(from, bytes, std::max(size(), end));
  co_return handle.file->write(from, Bytes::copy_of(bytes));
}

// One that fails may leave a gap before the next, which the model does not follow.
Task<Status> FileTraffic::append(FileHandle& handle, Turn turn, std::string bytes) {
  const uint64_t end = size();
  set(end, bytes, end + bytes.size());
  append_failed_ = appending_ = true;
  CO_LET(const uint64_t offset, co_await handle.file->append(Bytes::copy_of(bytes)));
  CO_TRY(goes_on(turn));
  appending_ = false;
  if (offset != end) co_return invalid(fmt::format("an append went to {}, not to {}", offset, end));
  append_failed_ = false;
  append_buffered_ = true;
  co_return Ok{};
}

Task<Status> FileTraffic::check(Vfs& vfs, FileHandle& handle, Turn turn) {
  CO_LET(const std::string content,
         co_await read_all(vfs, handle, kBlockSize / 2 + world_.below(uint64_t{4} * kBlockSize)));
  CO_TRY(goes_on(turn));
  if (!now_.sizes.contains(content.size())) {
    co_return invalid(fmt::format("the file has {} bytes, not {}", content.size(),
                                  fmt::join(now_.sizes, " or ")));
  }
  for (size_t i = 0; i < content.size(); ++i) {
    const auto byte = static_cast<uint8_t>(content[i]);
    if (byte >= 64 || (now_.bytes[i] >> byte & 1) == 0) {
      co_return invalid(fmt::format("byte {} of {} is {}, which is not in the mask {:x}", i,
                                    content.size(), byte, now_.bytes[i]));
    }
  }
  set(0, content, content.size());
  co_return Ok{};
}

Task<Status> FileTraffic::verify(Vfs& vfs) {
  CO_LET(const auto handle, co_await open_file(vfs, file_, O_RDWR));
  if (!co_await vfs.locks().try_lock(*handle, {LockRequest::Type::kExclusive, 1, true})) {
    co_return invalid("a lock has outlived its mount");
  }
  now_ = since_flush_;
  co_return co_await check(vfs, *handle, {turns_, black_outs_});
}

Task<Status> replace_whole(World& world, Vfs& vfs, InodeId directory, std::string draft,
                           bool exchange) {
  const auto attempt = [&]() -> Task<Status> {
    CO_LET(const Inode inode, co_await vfs.names().create({}, directory, draft, {S_IFREG}));
    const auto handle = vfs.files().open_new(inode, O_WRONLY);
    CO_TRY(handle->file->write(
        0, Bytes::copy_of(std::string(kWholeSize, static_cast<char>('a' + world.below(26))))));
    CO_TRY(co_await Files::flush(*handle));
    const RenameMode mode = exchange ? RenameMode::kExchange : RenameMode::kReplace;
    const bool reversed = exchange && !world.one_in(4);
    CO_TRY(co_await vfs.names().rename(directory, reversed ? kWholeFile : draft, directory,
                                       reversed ? draft : kWholeFile, mode));
    if (!exchange) co_return Ok{};
    co_return co_await vfs.names().remove(directory, draft, false);
  };
  co_return excused(co_await attempt());
}

Task<Status> check_whole(Vfs& vfs, InodeId directory) {
  const auto attempt = [&]() -> Task<Status> {
    CO_LET(const Inode inode, co_await vfs.names().lookup(directory, kWholeFile));
    const auto handle =
        co_await vfs.files().open(inode.id, O_RDONLY, vfs.client().runtime().random());
    // It was replaced before it was open.
    if (!handle && is_errno(handle.error(), ESTALE)) co_return Ok{};
    if (!handle) co_return handle.error();
    CO_LET(const std::string content, co_await read_all(vfs, **handle, kBlockSize));
    if (content.empty() || content.front() == '\0' ||
        content != std::string(kWholeSize, content.front())) {
      co_return invalid("a replaced file is neither the old one nor the new");
    }
    co_return Ok{};
  };
  co_return excused(co_await attempt());
}

}  // namespace lhrs::sim
