// What the kernel caches, or leaves to the mount.

#include <fcntl.h>
#include <gmock/gmock.h>
#include <linux/aio_abi.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "common/base/bytes.h"
#include "tests/system/local_volume.h"

namespace lhrs::system {
namespace {

class Mapping {
 public:
  // Without a descriptor, of memory that is aligned for direct I/O.
  explicit Mapping(size_t size, int descriptor = -1)
      : size_(size),
        data_(static_cast<char*>(mmap(nullptr, size, PROT_READ | PROT_WRITE,
                                      MAP_SHARED | (descriptor < 0 ? MAP_ANONYMOUS : 0), descriptor,
                                      0))) {
    require(data_ != MAP_FAILED);
  }
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;
  ~Mapping() { munmap(data_, size_); }
  char* data() const { return data_; }

 private:
  size_t size_;
  char* data_;
};

class Kernel : public testing::Test, protected LocalVolume {
 protected:
  Kernel() {
    up("--group-size 1 --parity 1 --nodes 2");
    mount_afresh();
  }

  Descriptor open(const std::string& path, int flags) const {
    return std::move(*open_path(root() / path, flags));
  }
  static std::string read_at(const Descriptor& file, off_t offset, size_t size) {
    std::string bytes(size, '?');
    bytes.resize(std::max<ssize_t>(pread(file.get(), bytes.data(), size, offset), 0));
    return bytes;
  }
  static void write_all(const Descriptor& file, const std::string& bytes) {
    require(std::cmp_equal(write(file.get(), bytes.data(), bytes.size()), bytes.size()));
  }
};

TEST_F(Kernel, KeepsAFilesPagesThroughItsOwnWriteButNotThroughAnothers) {
  constexpr size_t kPages = 256;
  const size_t size = kPages * getpagesize();
  const Descriptor file = open("a/f", O_RDWR | O_CREAT);
  write_all(file, std::string(size, 'a'));
  ASSERT_EQ(fsync(file.get()), 0);
  ASSERT_EQ(read_at(file, 0, size).size(), size);
  const Mapping mapping(size, file.get());

  std::this_thread::sleep_for(20ms);
  ASSERT_EQ(pwrite(file.get(), "b", 1, 0), 1);
  struct stat status{};
  ASSERT_EQ(fstat(file.get(), &status), 0);
  std::vector<unsigned char> cached(kPages);
  ASSERT_EQ(mincore(mapping.data(), size, cached.data()), 0);
  EXPECT_GT(std::ranges::count(cached, 1), kPages / 2);

  ASSERT_EQ(pwrite(open("b/f", O_WRONLY).get(), "c", 1, 5000), 1);
  eventually("the other mount's write shows", [&] { return read_at(file, 5000, 1) == "c"; }, 10s);
}

TEST_F(Kernel, AMountThatWritesBackShowsItsWorkToOthersAndKeepsItWhenItEnds) {
  must("umount $B && lhrsfs mount $DIR $B -o writeback");
  EXPECT_EQ(must("mkdir -p $B/d/e && for n in $(seq 50); do echo $n >$B/d/e/$n; done && "
                 "mv $B/d/e/7 $B/d/seven && cat $A/d/seven $A/d/e/50 && echo last >$B/d/last"),
            "7\n50\n");
  must("umount $B");
  EXPECT_EQ(must("cat $A/d/last && lhrsfs wait $DIR && lhrsfs fsck $DIR >/dev/null"), "last\n");
}

TEST_F(Kernel, SeeksAndBlocksKnowOfWritesThroughAMapping) {
  const Descriptor file = open("a/f", O_RDWR | O_CREAT);
  ASSERT_EQ(ftruncate(file.get(), 4 * kMiB), 0);
  const Mapping mapping(4 * kMiB, file.get());
  std::memset(mapping.data() + kMiB, 'm', kMiB);
  struct stat status{};
  ASSERT_EQ(fstat(file.get(), &status), 0);
  EXPECT_GT(status.st_blocks, 0);
  EXPECT_EQ(lseek(file.get(), 0, SEEK_DATA), kMiB);
  std::memset(mapping.data() + 2 * kMiB, 'm', kMiB);
  EXPECT_EQ(lseek(file.get(), kMiB, SEEK_HOLE), 3 * kMiB);
}

TEST_F(Kernel, AMappingThatOutlivesItsDescriptorIsStoredWhenItEnds) {
  must("truncate -s 1M $A/f");
  {
    const Mapping mapping(kMiB, open("a/f", O_RDWR).get());
    std::memset(mapping.data(), 'm', kMiB);
  }
  // Before Linux 6.16, munmap does not wait for its writes, but a close does.
  if (run("printf '6.16\\n%s\\n' $(uname -r) | sort -CV").code != 0) open("a/f", O_RDWR);
  EXPECT_TRUE(*read_whole_file(root() / "b/f") == std::string(kMiB, 'm'));
}

TEST_F(Kernel, AnOpenFileShowsAnOverwriteThatKeptItsSizeAndTime) {
  must("echo old >$A/f; touch -d @1000000000 $A/f");
  const Descriptor reader = open("a/f", O_RDONLY);
  for (int reads = 0; reads < 2; ++reads) EXPECT_EQ(read_at(reader, 0, 9), "old\n");
  must("echo new 1<>$B/f; touch -d @1000000000 $B/f; sleep 1.1");
  EXPECT_EQ(read_at(reader, 0, 9), "new\n");
  // The answer to a chmod brings the kernel the new time, for which it drops nothing.
  must("echo odd 1<>$B/f");
  ASSERT_EQ(fchmod(reader.get(), S_IRWXU), 0);
  must("sleep 1.1");
  EXPECT_EQ(read_at(reader, 0, 9), "odd\n");
}

TEST_F(Kernel, AReaderSeesEachAppendAtOnce) {
  const Descriptor appender = open("a/f", O_WRONLY | O_APPEND | O_CREAT);
  const Descriptor reader = open("a/f", O_RDONLY);
  std::string lines;
  for (int line = 0; line < 20; ++line) {
    write_all(appender, "line\n");
    // As if within one tick of the clock, so that no new time makes the kernel drop its pages.
    ASSERT_EQ(futimens(appender.get(), std::array<timespec, 2>{}.data()), 0);
    lines += "line\n";
    ASSERT_EQ(read_at(reader, 0, 4 * kKiB), lines);
  }
}

TEST_F(Kernel, NoPageOutlivesAnAsynchronousDirectWrite) {
  constexpr size_t kSize = 512 * kKiB;
  must("head -c 512K /dev/zero >$A/f");
  const Descriptor writer = open("a/f", O_WRONLY | O_DIRECT);
  const Descriptor reader = open("a/f", O_RDONLY);
  const std::jthread rival([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) read_at(open("a/f", O_RDONLY), 0, kSize);
  });
  aio_context_t context = 0;
  ASSERT_EQ(syscall(SYS_io_setup, 1, &context), 0);
  const Mapping buffer(kSize);
  for (int round = 0; round < 500 && !HasFailure(); ++round) {
    std::memset(buffer.data(), round, kSize);
    iocb request{.aio_lio_opcode = IOCB_CMD_PWRITE,
                 .aio_fildes = static_cast<uint32_t>(writer.get()),
                 .aio_buf = reinterpret_cast<uint64_t>(buffer.data()),
                 .aio_nbytes = kSize};
    std::array requests{&request};
    io_event event{};
    EXPECT_EQ(syscall(SYS_io_submit, context, 1, requests.data()), 1);
    EXPECT_EQ(syscall(SYS_io_getevents, context, 1, 1, &event, nullptr), 1);
    EXPECT_TRUE(read_at(reader, 0, kSize) == std::string_view(buffer.data(), kSize)) << round;
  }
  syscall(SYS_io_destroy, context);
}

TEST_F(Kernel, ADirectReadOfAFileThatWasRewrittenElsewhereIsNotFilledUp) {
  must("head -c 4K /dev/urandom >$A/f");
  const Descriptor reader = open("a/f", O_RDONLY | O_DIRECT);
  ASSERT_EQ(read_at(open("a/f", O_RDONLY), 0, 4 * kKiB).size(), 4 * kKiB);
  write_all(open("b/f", O_WRONLY | O_TRUNC), "new");
  const Mapping buffer(4 * kKiB);
  // The mount may still know the file as it was between the two changes.
  EXPECT_THAT(pread(reader.get(), buffer.data(), 4 * kKiB, 0), testing::AnyOf(3, 0));
}

class AsRootKernel : public Kernel {};

TEST_F(AsRootKernel, EveryChangeDropsThePrivilegesThatALocalDiskDrops) {
  const std::string script = R"sh(
    chmod 777 .
    for change in 'echo x >>f' 'echo x 1<>f' 'dd if=/dev/zero of=f bs=4K count=1 oflag=direct conv=notrunc' \
        'truncate -s 1 f' ': >f' 'fallocate -l 9K f' 'fallocate -p -l 1 f' 'chgrp 1234 f'; do
      for who in '--reuid 1234 --regid 1234 --clear-groups' '--reuid 1234 --regid 1234 --groups 77' \
          '--bounding-set -fsetid' ''; do
        for mode in 6777 2767 777; do
          echo old >f; chown 1234:77 f; chmod $mode f
          # As by setcap cap_net_raw+ep.
          setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 f
          setpriv $who sh -c "$change" 2>/dev/null
          echo "$change, $who, $mode: $(stat -c %a f) $(getfattr -m security.capability f | wc -l)"; rm f
        done
      done
    done)sh";
  EXPECT_EQ(must("cd $(mktemp -d -p $A)" + script), must("cd $(mktemp -d -p $ROOT)" + script));
}

TEST_F(AsRootKernel, AFileHandleOpensWhatTheKernelHasNeverSeen) {
  must("mkdir -p $A/d/e; echo content >$A/d/e/f");
  const Descriptor anchor = open("b", O_RDONLY);
  const auto handle_of = [this](const char* path) {
    std::vector<uint64_t> words(1 + MAX_HANDLE_SZ / 8);
    auto* handle = reinterpret_cast<file_handle*>(words.data());
    handle->handle_bytes = MAX_HANDLE_SZ;
    int mount = 0;
    require(name_to_handle_at(AT_FDCWD, (root() / path).c_str(), handle, &mount, 0) == 0);
    return words;
  };
  const auto open_handle = [&](std::vector<uint64_t> words) {
    return Descriptor(
        open_by_handle_at(anchor.get(), reinterpret_cast<file_handle*>(words.data()), O_RDONLY));
  };
  const auto file = handle_of("a/d/e/f");
  EXPECT_EQ(read_at(open_handle(file), 0, 99), "content\n");
  const Descriptor folder = open_handle(handle_of("a/d/e"));
  EXPECT_EQ(faccessat(folder.get(), "../e/f", F_OK, 0), 0);
  must("rm $A/d/e/f");
  EXPECT_FALSE(open_handle(file));
}

}  // namespace
}  // namespace lhrs::system
