#include "server/disk/log_file.h"

#include <fcntl.h>
#include <unistd.h>

#include "server/disk/failure.h"

namespace lhrs {

LogFile::LogFile(RealRuntime& runtime, Path path) : runtime_(runtime), path_(std::move(path)) {
  auto opened = open_path(path_, O_RDWR | O_CREAT | O_NOATIME);
  if (!opened) fail_disk(opened.error());
  file_ = std::make_shared<Descriptor>(std::move(*opened));
  const off_t size = lseek(file_->get(), 0, SEEK_END);
  if (size < 0) fail_disk(system_error("measure", path_));
  size_ = size;
}

Bytes LogFile::read() const {
  const Bytes bytes = Bytes::uninitialized(size_);
  size_t done = 0;
  while (done < bytes.size()) {
    const ssize_t count =
        pread(file_->get(), bytes.data() + done, bytes.size() - done, static_cast<off_t>(done));
    if (count < 0)
      throw DiskFailure(DiskFailure::Kind::kCorrupt, system_error("read", path_).message);
    if (count == 0) break;
    done += count;
  }
  return bytes.slice(0, done);
}

bool LogFile::write_all(uint64_t offset, ByteView bytes) const {
  while (!bytes.empty()) {
    const ssize_t count =
        pwrite(file_->get(), bytes.data(), bytes.size(), static_cast<off_t>(offset));
    if (count < 0) return false;
    bytes = bytes.subspan(count);
    offset += count;
  }
  return true;
}

uint64_t LogFile::write_pages(uint64_t offset, ByteView bytes) {
  constexpr uint64_t kPage = 4 * kKiB;
  if (offset != end_) tail_.clear();
  const uint64_t start = offset - tail_.size();
  end_ = offset + bytes.size();
  const uint64_t last_page = std::max(start, round_down(end_, kPage));
  const uint64_t padded_end = round_up(end_, kPage);
  pages_.assign(tail_).append(text_of(bytes));
  tail_.assign(pages_, last_page - start);
  pages_.resize(padded_end - start);
  if (!write_all(start, view_of(pages_))) fail_disk(system_error("write", path_));
  return padded_end;
}

void LogFile::write(uint64_t offset, ByteView bytes) {
  constexpr uint64_t kGrowth = 256 * kKiB;
  static const Bytes zeros = Bytes::zeros(kGrowth);
  const uint64_t end = write_pages(offset, bytes);
  since_sync_ += bytes.size();
  if (end <= size_) return;
  size_ = end;
  // A log that takes much between two syncs would only be written twice.
  if (std::max(since_sync_, before_sync_) < kGrowth / 4 && write_all(end, zeros.span()))
    size_ += kGrowth;
}

Task<> LogFile::sync() {
  constexpr Duration kQuickSync = 1ms;
  constexpr uint32_t kQuickSyncsToTrust = 16;
  before_sync_ = std::exchange(since_sync_, 0);
  const auto took = std::make_shared<Duration>();
  const auto work = [file = file_, path = path_.native(), took] {
    const auto start = std::chrono::steady_clock::now();
    if (fdatasync(file->get()) != 0) fail_disk(system_error("sync", path));
    *took = std::chrono::steady_clock::now() - start;
  };
  // On a fast disk, handing over to a thread and back costs as much as the sync.
  if (quick_syncs_ >= kQuickSyncsToTrust) {
    co_await runtime_.yield();
    work();
  } else {
    co_await runtime_.offload(work);
  }
  if (*took < kQuickSync) {
    quick_syncs_ = std::min(quick_syncs_ + 1, 2 * kQuickSyncsToTrust);
  } else {
    quick_syncs_ /= *took < 10 * kQuickSync ? 2 : UINT32_MAX;
  }
}

void LogFile::shrink(uint64_t size) {
  if (size < size_ && ftruncate(file_->get(), static_cast<off_t>(size)) == 0) size_ = size;
}

}  // namespace lhrs
