#include "fs/metadata/record_cache.h"

#include <gtest/gtest.h>

namespace lhrs {
namespace {

class CachedRecords : public testing::Test {
 protected:
  static Version version_of(const Key& key, uint64_t tag) {
    pb::Envelope::Content content;
    content.set_tag(tag);
    return Version::of(key, content);
  }
  std::optional<uint64_t> cached_tag(const Key& key) {
    const RecordCache::Cached* cached = cache_.find(key.name);
    return cached == nullptr ? std::nullopt : std::optional(revision_of(cached->version));
  }

  RecordCache cache_;
  const Key inode_ = inode_key(InodeId{5});
  const Key entry_ = entry_key(kRootInode, "name");
};

TEST_F(CachedRecords, KeepTheNewerOfTwoReadsInAnyOrder) {
  for (const bool first_is_newer : {false, true}) {
    for (const bool first_arrives_first : {false, true}) {
      cache_.forget_all();
      std::array reads{std::pair(cache_.moment({}), first_is_newer ? 2 : 1),
                       std::pair(cache_.moment({}), first_is_newer ? 1 : 2)};
      if (!first_arrives_first) std::swap(reads[0], reads[1]);
      cache_.remember(version_of(inode_, reads[0].second), reads[0].first);
      const Version last = cache_.remember(version_of(inode_, reads[1].second), reads[1].first);
      EXPECT_EQ(revision_of(last), 2);
      EXPECT_EQ(cached_tag(inode_), 2);
    }
  }
}

TEST_F(CachedRecords, AreBoundedAndLoseTheLeastRecentlyUsed) {
  const auto remember = [this](uint64_t id) {
    cache_.remember(version_of(inode_key(InodeId{id}), 1), cache_.moment({}));
  };
  for (uint64_t id = 1; id <= 32768; ++id) remember(id);
  ASSERT_TRUE(cached_tag(inode_key(InodeId{1})));
  remember(32769);
  EXPECT_TRUE(cached_tag(inode_key(InodeId{1})));
  EXPECT_FALSE(cached_tag(inode_key(InodeId{2})));
}

TEST_F(CachedRecords, TrustNoneOfSeveralAnswersThatCannotBeOrdered) {
  for (const Key& key : {inode_, entry_}) {
    const std::array sent{cache_.moment({}), cache_.moment({}), cache_.moment({})};
    cache_.remember(Version{key}, sent[0]);
    cache_.remember(version_of(key, 7), sent[1]);
    EXPECT_EQ(cached_tag(key), std::nullopt);
    cache_.remember(version_of(key, 7), sent[2]);
    EXPECT_EQ(cached_tag(key), std::nullopt);
    cache_.remember(Version{key}, cache_.moment({}));
    EXPECT_EQ(cached_tag(key), 0);
  }
}

TEST_F(CachedRecords, FollowTheStoreBackAfterAPowerCut) {
  cache_.remember(version_of(inode_, 9), cache_.moment({}));
  cache_.remember(version_of(inode_, 8), cache_.moment({}));
  EXPECT_EQ(cached_tag(inode_), 8);
}

}  // namespace
}  // namespace lhrs
