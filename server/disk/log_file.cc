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

void LogFile::write(uint64_t offset, ByteView bytes) {
  constexpr uint64_t kGrowth = 256 * kKiB;
  if (!write_all(offset, bytes)) fail_disk(system_error("write", path_));
  const uint64_t end = offset + bytes.size();
  if (end <= size_) return;
  size_ = end;
  // A log that takes large writes would only be written twice.
  if (bytes.size() < kGrowth / 8 && write_all(end, Bytes::zeros(kGrowth).span())) size_ += kGrowth;
}

Task<> LogFile::sync() const {
  return runtime_.offload([file = file_, path = path_.native()] {
    if (fdatasync(file->get()) != 0) fail_disk(system_error("sync", path));
  });
}

void LogFile::shrink(uint64_t size) {
  if (size < size_ && ftruncate(file_->get(), static_cast<off_t>(size)) == 0) size_ = size;
}

}  // namespace lhrs
