#include "server/disk/slot_files.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>

#include "server/disk/failure.h"

namespace lhrs {
namespace {

constexpr size_t kMostOpenFiles = 400;

// A failure of these two only leaves the space in use.
void punch_hole(const Descriptor& file, uint64_t offset, uint64_t length) {
  fallocate(file.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(offset),
            static_cast<off_t>(length));
}

// False if the file goes on after the range.
bool cut_if_last(const Descriptor& file, uint64_t offset, uint64_t length) {
  const off_t size = lseek(file.get(), 0, SEEK_END);
  if (std::cmp_less(offset + length, size)) return false;
  if (std::cmp_less(offset, size)) std::ignore = ftruncate(file.get(), static_cast<off_t>(offset));
  return true;
}

}  // namespace

SlotFiles::SlotFiles(RealRuntime& runtime, Path folder)
    : runtime_(runtime), folder_(std::move(folder)) {
  if (const Status made = make_folder(folder_); !made) fail_disk(made.error());
}

SlotFiles::File SlotFiles::open(const std::string& name, bool create) {
  if (const auto found = open_.find(name); found != open_.end()) return found->second;
  auto opened = open_path(folder_ / name, O_RDWR | O_NOATIME | (create ? O_CREAT : 0));
  if (!opened) {
    if (opened.error().posix == (create ? ENOSPC : ENOENT)) return nullptr;
    fail_disk(opened.error());
  }
  names_changed_ |= create;
  if (open_.size() >= kMostOpenFiles) {
    open_.erase(std::next(open_.begin(), static_cast<int>(runtime_.random() % open_.size())));
  }
  return open_[name] = std::make_shared<Descriptor>(std::move(*opened));
}

void SlotFiles::read(const std::string& name, uint64_t offset, ByteSpan out, bool cache_only) {
  const File file = open(name, false);
  size_t done = 0;
  while (file && cache_only && done < out.size()) {
    const iovec rest{out.data() + done, out.size() - done};
    const ssize_t count =
        preadv2(file->get(), &rest, 1, static_cast<off_t>(offset + done), RWF_NOWAIT);
    if (count < 0 && errno == EAGAIN) throw CacheMiss({name, offset + done, rest.iov_len});
    // Some filesystems lack the flag, and Linux 5.9 and 5.10 may report an end that is none.
    if (count <= 0) break;
    done += count;
  }
  if (file && done < out.size()) {
    done += std::max<ssize_t>(0, pread(file->get(), out.data() + done, out.size() - done,
                                       static_cast<off_t>(offset + done)));
  }
  std::ranges::fill(out.subspan(done), uint8_t{0});
}

Task<> SlotFiles::fetch(DiskRead read) {
  const File file = open(read.name, false);
  if (!file) co_return;
  const auto work = [file, offset = static_cast<off_t>(read.offset), length = read.length] {
    const auto buffer = std::make_unique_for_overwrite<char[]>(length);
    std::ignore = pread(file->get(), buffer.get(), length, offset);
  };
  co_await runtime_.offload(work, RealRuntime::Threads::kReaders);
}

bool SlotFiles::write(const std::string& name, uint64_t offset, ByteView bytes) {
  const File file = open(name, true);
  if (!file) return false;
  unsynced_.insert(file);
  const ssize_t count = pwrite(file->get(), bytes.data(), bytes.size(), static_cast<off_t>(offset));
  if (count < 0 && errno != ENOSPC && errno != EDQUOT)
    fail_disk(system_error("write", folder_ / name));
  if (syncing_) to_write_back_.insert(file);
  if (syncing_ && write_back_.empty()) write_back_.spawn(keep_writing_back());
  return count == std::ssize(bytes);
}

// A sync ends with small steps that wait for each other. What is written meanwhile fills the gaps.
Task<> SlotFiles::keep_writing_back() {
  for (co_await runtime_.yield(); !to_write_back_.empty();) {
    co_await runtime_.offload([files = std::exchange(to_write_back_, {})] {
      for (const File& file : files) sync_file_range(file->get(), 0, 0, SYNC_FILE_RANGE_WRITE);
    });
  }
}

void SlotFiles::punch(const std::string& name, uint64_t offset, uint64_t length) {
  const File file = open(name, false);
  if (!file) return;
  unsynced_.insert(file);
  if (!cut_if_last(*file, offset, length)) punch_hole(*file, offset, length);
}

Task<> SlotFiles::discard(std::vector<DiskRead> ranges) {
  std::vector<std::pair<File, DiskRead>> holes;
  for (const DiskRead& range : ranges) {
    if (File file = open(range.name, false)) holes.emplace_back(std::move(file), range);
  }
  co_await runtime_.offload([holes] {
    for (const auto& [file, range] : holes) punch_hole(*file, range.offset, range.length);
  });
  // Only this thread can know that nothing has been written beyond them meanwhile.
  for (const auto& [file, range] : holes) {
    unsynced_.insert(file);
    cut_if_last(*file, range.offset, range.length);
  }
}

void SlotFiles::remove(const std::string& name) {
  open_.erase(name);
  unlink((folder_ / name).c_str());
}

std::vector<std::string> SlotFiles::list() const {
  std::vector<std::string> names;
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(folder_, ignored)) {
    names.push_back(entry.path().filename());
  }
  return names;
}

Task<> SlotFiles::sync() {
  syncing_ = true;
  const Finally ended([this] { syncing_ = false; });
  co_await runtime_.offload([files = std::exchange(unsynced_, {}), folder = folder_,
                             names = std::exchange(names_changed_, false)] {
    for (const File& file : files) sync_file_range(file->get(), 0, 0, SYNC_FILE_RANGE_WRITE);
    for (const File& file : files) {
      if (fdatasync(file->get()) != 0) fail_disk(system_error("sync a file in", folder));
    }
    if (!names) return;
    if (const Status synced = sync_folder(folder); !synced) fail_disk(synced.error());
  });
}

}  // namespace lhrs
