#include "server/daemon/own_disk.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include <fstream>

namespace lhrs {
namespace {

class OwnDisk : public testing::Test {
 protected:
  OwnDisk() {
    std::filesystem::create_directories(disk_ / "node");
    std::ofstream(fstab_)
        << "# a comment\n/dev/a / ext4 defaults\nproc /proc proc defaults\n/dev/b "
        << folder_.string() << "/my\\040disk/ ext4 nofail 0 2\r\n";
  }
  ~OwnDisk() override { std::filesystem::remove_all(folder_); }

  Path folder_ =
      std::filesystem::canonical(testing::TempDir()) / ("own-disk-" + std::to_string(getpid()));
  Path disk_ = folder_ / "my disk";
  Path fstab_ = folder_ / "fstab";
};

TEST_F(OwnDisk, IsMissedWhileFstabListsItAndItIsNotMounted) {
  EXPECT_EQ(missing_mount(disk_ / "node", fstab_), disk_);
  EXPECT_EQ(missing_mount(disk_, fstab_), disk_);
  EXPECT_EQ(missing_mount(folder_ / "my disk 2", fstab_), std::nullopt);
  EXPECT_EQ(missing_mount("/proc/node", fstab_), std::nullopt);
  EXPECT_EQ(missing_mount(disk_, folder_ / "no fstab"), std::nullopt);
}

TEST_F(OwnDisk, IsNotMissedByAFolderThatIsInUse) {
  std::ofstream(disk_ / "node" / "identity") << "any";
  EXPECT_EQ(missing_mount(disk_ / "node", fstab_), std::nullopt);
}

}  // namespace
}  // namespace lhrs
