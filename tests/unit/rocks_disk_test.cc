#include "server/disk/rocks_disk.h"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "server/store/cache/fetcher.h"

namespace lhrs {
namespace {

class ColdFolder : public testing::Test {
 protected:
  ColdFolder() { std::filesystem::create_directories(folder_); }
  ~ColdFolder() override {
    disk_.reset();
    std::filesystem::remove_all(folder_);
  }

  void reopen() {
    disk_.reset();
    disk_ = open_rocks_disk(runtime_, folder_);
  }
  // False if the folder has no disk beneath it.
  bool evict_index() {
    for (const auto& entry : std::filesystem::directory_iterator(folder_ / "index")) {
      if (const auto file = open_path(entry.path(), O_RDONLY))
        posix_fadvise(file->get(), 0, 0, POSIX_FADV_DONTNEED);
    }
    struct statfs system{};
    return statfs(folder_.c_str(), &system) == 0 && system.f_type != TMPFS_MAGIC;
  }
  // Returns how often it had to fetch.
  int read_cached(const std::function<void()>& read) {
    Fetcher fetcher(runtime_, *disk_);
    CacheMisses misses(fetcher);
    for (int rounds = 0;; ++rounds, runtime_.run_task(misses.fetch())) {
      misses.attempt(read);
      if (misses.empty()) return rounds;
    }
  }

  RealRuntime runtime_;
  Path folder_ = Path(testing::TempDir()) / ("cold-folder-" + std::to_string(runtime_.random()));
  std::unique_ptr<Disk> disk_;
};

TEST_F(ColdFolder, AnEntryThatIsNotCachedIsFetchedAndNeverTakenForAbsent) {
  const auto value_of = [](int number) { return std::string(1000, static_cast<char>(number)); };
  reopen();
  WriteBatch batch;
  for (int number = 0; number < 1000; ++number)
    batch.put(std::to_string(number), Bytes::copy_of(value_of(number)));
  batch.put("empty");
  disk_->write(batch);
  runtime_.run_task(disk_->compact_index());
  reopen();
  std::optional<std::string> found;
  const auto fetches = [&] {
    int rounds = 0;
    for (int number = 0; number < 1000; number += 37) {
      rounds += read_cached([&] { found = disk_->get(std::to_string(number)); });
      EXPECT_EQ(found, value_of(number));
    }
    return rounds;
  };
  const bool has_disk = evict_index();
  EXPECT_TRUE(fetches() > 0 || !has_disk);
  EXPECT_EQ(fetches(), 0);
  reopen();
  EXPECT_TRUE(fetches() == 0 || !has_disk) << "the system's cache is as good as the index's own";
  evict_index();
  read_cached([&] { found = disk_->get("empty"); });
  EXPECT_EQ(found, "");
  read_cached([&] { found = disk_->get("absent"); });
  EXPECT_EQ(found, std::nullopt);
}

TEST_F(ColdFolder, AFileReadsTheSameWhicheverPartIsCached) {
  std::string content(4 * kMiB, '\0');
  for (size_t at = 0; at < content.size(); ++at) content[at] = static_cast<char>(1 + at % 251);
  reopen();
  ASSERT_TRUE(disk_->write_file("f", 0, view_of(content)));
  runtime_.run_task(disk_->sync_files());
  const auto file = open_path(folder_ / "slots/f", O_RDONLY);
  ASSERT_TRUE(file);
  for (const off_t cached : {0, 2 << 20, 4 << 20}) {
    ASSERT_EQ(posix_fadvise(file->get(), cached, 0, POSIX_FADV_DONTNEED), 0);
    // It reaches past the end.
    const Bytes bytes = Bytes::copy_of(std::string(content.size(), '?'));
    EXPECT_LE(read_cached([&] { disk_->read_file("f", 100, bytes.span()); }), 1);
    EXPECT_TRUE(bytes.text() == content.substr(100) + std::string(100, '\0')) << cached;
  }
}

TEST_F(ColdFolder, ALogIsWrittenInWholePagesSoThatNoneIsReadFirst) {
  reopen();
  disk_->write_log(0, 0, view_of(std::string(64 * kKiB, '?')));
  std::string written;
  for (const size_t size : {10, 100, 3986, 1, 9000, 4096, 0, 7}) {
    const std::string more(size, static_cast<char>('a' + size % 26));
    disk_->write_log(0, written.size(), view_of(more));
    written += more;
    std::string expected = written;
    expected.resize(round_up(written.size(), 4 * kKiB));
    expected.resize(64 * kKiB, '?');
    EXPECT_TRUE(disk_->read_log(0).text() == expected) << size;
  }
}

}  // namespace
}  // namespace lhrs
