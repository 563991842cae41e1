#include "tests/system/writer.h"

#include <fcntl.h>
#include <fmt/format.h>

#include <random>

#include "common/base/bytes.h"
#include "tests/system/local_volume.h"

namespace lhrs::system {
namespace {

constexpr size_t kPage = 4 * kKiB;

std::string content_of(uint64_t page, uint64_t version) {
  std::string bytes;
  for (uint64_t word = page << 32 | version; bytes.size() < kPage;) {
    append_number(bytes, word = word * 6364136223846793005 + 1442695040888963407);
  }
  return bytes;
}

}  // namespace

Writer::Writer(const Path& file, uint64_t largest)
    : file_(std::move(*open_path(file, O_RDWR | O_CREAT))),
      largest_(largest),
      thread_([this](const std::stop_token& stop) { work(stop); }) {}

void Writer::work(const std::stop_token& stop) {
  std::mt19937_64 chance(1);
  for (uint64_t version = 1; !stop.stop_requested(); ++version) {
    const bool grow = pages_.empty() || (version % 4 == 0 && pages_.size() < largest_ / kPage);
    const uint64_t first = grow ? pages_.size() : chance() % pages_.size();
    const uint64_t end = std::min(first + 1 + chance() % (grow ? 24 : 8), largest_ / kPage);
    pages_.resize(std::max<size_t>(pages_.size(), end));
    std::string bytes;
    for (uint64_t page = first; page < end; ++page)
      bytes += content_of(page, pages_[page].written = version);
    const auto start = std::chrono::steady_clock::now();
    if (pwrite(file_.get(), bytes.data(), bytes.size(), static_cast<off_t>(first * kPage)) !=
            std::ssize(bytes) ||
        fsync(file_.get()) != 0) {
      error_ = system_error("write", "the file").message;
      break;
    }
    longest_stall_ = std::max(longest_stall_, std::chrono::steady_clock::now() - start);
    for (uint64_t page = first; page < end; ++page) pages_[page].synced = version;
    ++syncs_;
  }
  ended_ = true;
}

void Writer::await_syncs(uint64_t count) const {
  const uint64_t goal = syncs_ + count;
  eventually("the writer syncs", [&] { return syncs_ >= goal || ended_; });
}

std::string Writer::stop() {
  thread_ = {};
  file_ = Descriptor();
  return error_;
}

std::string Writer::verify(const Path& file) const {
  const auto opened = open_path(file, O_RDONLY);
  if (!opened || syncs_ == 0) return opened ? "nothing was synced" : opened.error().message;
  std::string bytes(kPage, '\0');
  for (uint64_t page = 0; page < pages_.size(); ++page) {
    const auto [synced, written] = pages_[page];
    if (synced == 0) continue;
    if (pread(opened->get(), bytes.data(), kPage, static_cast<off_t>(page * kPage)) != kPage ||
        (bytes != content_of(page, synced) && bytes != content_of(page, written))) {
      return fmt::format("page {} of {} is wrong", page, pages_.size());
    }
  }
  return "";
}

}  // namespace lhrs::system
