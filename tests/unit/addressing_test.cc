#include <fmt/format.h>
#include <gtest/gtest.h>

#include "common/addressing/admission/request_form.h"
#include "common/addressing/cluster_map.h"
#include "common/addressing/ranks.h"
#include "common/addressing/settings.h"
#include "tests/unit/vectors.h"

namespace lhrs {
namespace {

FileImage image_at(const Row& row, size_t field, uint32_t initial = 1) {
  return {initial, (initial << number(row[field])) + number(row[field + 1])};
}

std::vector<uint32_t> path_of(uint64_t hash, const FileImage& image, const FileImage& file,
                              uint32_t initial) {
  std::vector<uint32_t> path;
  for (BucketId at = image.address(hash); path.empty() || path.back() != raw(at);) {
    path.push_back(raw(at));
    at = next_hop(hash, at, file.level_of(at), initial);
  }
  return path;
}

TEST(LinearHashing, SplitsAsInThePaper) {
  for (const Row& row : vectors("lh_file_state")) {
    const FileImage file(1, number(row[0]));
    EXPECT_EQ(file.level(), number(row[1]));
    EXPECT_EQ(raw(file.split_pointer()), number(row[2]));
    if (row[3] == "-") continue;
    EXPECT_EQ(raw(FileImage(1, number(row[3])).split_pointer()), number(row[4]));
  }
}

TEST(LinearHashing, ForwardsAndAdjustsAsInThePaper) {
  for (const Row& row : vectors("lh_addressing")) {
    const uint32_t initial = number(row[0]);
    const FileImage file = image_at(row, 1, initial);
    FileImage image = image_at(row, 3, initial);
    const std::vector<uint32_t> path = path_of(number(row[5]), image, file, initial);
    EXPECT_EQ(fmt::format("{}", fmt::join(path, ",")), row[6]);
    if (path.size() > 1) {
      EXPECT_EQ(file.level_of(BucketId{path.front()}), number(row[8]));
      image.adjust(BucketId{path.front()}, number(row[8]));
    }
    EXPECT_EQ(image.buckets(), image_at(row, 9, initial).buckets());
  }
}

TEST(LinearHashing, AnyImageFindsAnyKeyInTwoHopsAndNeverOutgrowsTheFile) {
  for (uint32_t buckets = 4; buckets <= 70; ++buckets) {
    const FileImage file(4, buckets);
    for (uint32_t known = 4; known <= buckets; ++known) {
      for (uint64_t hash = 0; hash < 128; ++hash) {
        FileImage image(4, known);
        const std::vector<uint32_t> path = path_of(hash, image, file, 4);
        ASSERT_LE(path.size(), 3);
        ASSERT_EQ(path.back(), raw(file.address(hash)));
        image.adjust(BucketId{path.front()}, file.level_of(BucketId{path.front()}));
        ASSERT_TRUE(known <= image.buckets() && image.buckets() <= buckets);
      }
    }
  }
}

TEST(LinearHashing, AScanReachesEachBucketOnceAsInThePaper) {
  for (const Row& row : vectors("lh_scan")) {
    const FileImage file = image_at(row, 0);
    const FileImage image = image_at(row, 2);
    std::vector<std::pair<std::string, ScanTarget>> messages;
    messages.reserve(file.buckets());
    for (uint32_t bucket = 0; bucket < image.buckets(); ++bucket) {
      messages.emplace_back("c", ScanTarget{BucketId{bucket}, image.level_of(BucketId{bucket})});
    }
    Row sent(file.buckets());
    Row levels(file.buckets());
    while (!messages.empty()) {
      const auto [sender, target] = messages.back();
      messages.pop_back();
      sent.at(raw(target.bucket)) +=
          fmt::format("{}>{}:{}", sender, raw(target.bucket), target.level);
      levels.at(raw(target.bucket)) = std::to_string(file.level_of(target.bucket));
      for (const ScanTarget child : scan_children(target, file.level_of(target.bucket), 1)) {
        messages.emplace_back(std::to_string(raw(target.bucket)), child);
      }
    }
    EXPECT_EQ(sent, split(row[4], ','));
    EXPECT_EQ(levels, split(row[5], ','));
  }
}

TEST(Availability, RisesAsInThePaper) {
  for (const Row& row : vectors("availability_schedule")) {
    SCOPED_TRACE(fmt::format("{}", fmt::join(row, " ")));
    const uint32_t group_size = number(row[1]);
    const uint64_t first = number(row[2]);
    const uint32_t buckets = number(row[3]);
    const auto schedule = row[0] == "power"
                              ? AvailabilitySchedule::powers(1, first, 8)
                              : AvailabilitySchedule{1, {first, 2 * first, 4 * first, 8 * first}};
    uint32_t lowest = UINT32_MAX;
    uint32_t parity_buckets = 0;
    for (uint32_t group = 0; group * group_size < buckets; ++group) {
      lowest = std::min(lowest, schedule.group_level(group, group_size, 1, buckets));
      parity_buckets += schedule.group_level(group, group_size, 1, buckets);
    }
    EXPECT_EQ(schedule.intended_level(buckets), number(row[4]));
    EXPECT_EQ(parity_buckets, number(row[6]));
    // A new parity bucket here covers its whole group at once. The paper's covers only the buckets
    // that have split, so in the middle of a round its file may have a lower level.
    EXPECT_GE(lowest, number(row[5]));
    if (std::has_single_bit(buckets)) EXPECT_EQ(lowest, number(row[5]));
  }
}

TEST(ClusterMap, EachMissingDataBucketGetsItsOwnStandIn) {
  pb::View view;
  view.mutable_group()->set_size(4);
  for (const pb::Role role :
       {pb::ABSENT, pb::ACTIVE, pb::LEARNER, pb::ACTIVE, pb::LEARNER, pb::ACTIVE, pb::ACTIVE}) {
    pb::Seat& seat = *view.add_seats();
    seat.set_position(view.seats_size() - 1);
    seat.set_role(role);
  }
  std::vector<uint32_t> leaders;
  leaders.reserve(4);
  for (uint32_t column = 0; column < 4; ++column)
    leaders.push_back(leader_of(view, column)->position());
  EXPECT_EQ(leaders, (std::vector<uint32_t>{5, 1, 6, 3}));
}

TEST(Settings, AHigherParityRaisesTheMaximumAndWhatIsFixedStays) {
  pb::Settings changes;
  changes.set_parity(5);
  EXPECT_EQ(retuned(default_settings(), changes)->max_parity(), 5);
  changes.set_block_size(64 * 1024);
  EXPECT_FALSE(retuned(default_settings(), changes));
}

TEST(RequestForm, AListOfRanksHoldsNoneOfAnUnknownClass) {
  for (const uint32_t size_class : {16, 40}) {
    const uint64_t rank = raw(make_rank(size_class, 0));
    std::array<pb::Request, 4> requests;
    requests[0].mutable_member()->mutable_list_stamps()->add_ranks(rank);
    requests[1].mutable_member()->mutable_find_void()->add_ranks(rank);
    requests[2].mutable_member()->mutable_compact()->add_ranks(rank);
    requests[3].mutable_member()->mutable_vacate()->add_ranks(rank);
    for (pb::Request& request : requests) {
      request.mutable_member()->mutable_group()->set_size(4);
      EXPECT_EQ(static_cast<bool>(check_form(request, {}, 4096)), size_class == 16);
    }
  }
}

}  // namespace
}  // namespace lhrs
