#include <fmt/format.h>
#include <gmock/gmock.h>

#include "common/addressing/settings.h"
#include "common/base/format.h"
#include "server/coordinator/growth/auto_size.h"
#include "server/coordinator/growth/steps.h"
#include "server/coordinator/lhg/lane_damage.h"
#include "server/coordinator/placement/placement.h"
#include "server/coordinator/review.h"
#include "tests/unit/vectors.h"

namespace lhrs {
namespace {

constexpr GroupId kGroup{FileId::kBlocks, 0, 2};
constexpr uint64_t kEpoch = 10;
constexpr Time kNow{1000h};

// A view is written as the nodes of its seats: `3-` is absent, `3+` learns, and `5>0` is the
// successor of seat 0.
pb::View view_from(const std::string& text) {
  pb::View view;
  *view.mutable_group() = to_message(kGroup);
  view.set_epoch(kEpoch);
  for (const std::string& word : split(text, ' ')) {
    const bool succeeds = word.size() == 3;
    pb::Seat& seat = succeeds ? *view.mutable_successor() : *view.add_seats();
    seat.set_node(word[0] - '0');
    seat.set_position(succeeds ? word[2] - '0' : view.seats_size() - 1);
    seat.set_role(word.size() == 1 ? pb::ACTIVE : word[1] == '-' ? pb::ABSENT : pb::LEARNER);
  }
  return view;
}

std::string text_from(const pb::View& view) {
  std::vector<std::string> words;
  for (const pb::Seat& seat : view.seats()) {
    const char* role = seat.role() == pb::ACTIVE ? "" : seat.role() == pb::ABSENT ? "-" : "+";
    words.push_back(std::to_string(seat.node()) + role);
  }
  if (view.has_successor())
    words.push_back(fmt::format("{}>{}", view.successor().node(), view.successor().position()));
  return fmt::format("{}", fmt::join(words, " "));
}

// The map and the reports of a volume with groups of 2 and parity 2. Each node is a letter:
//   u  up                       d  down for a moment        o  down beyond --rebuild-after
//   s  stopping                 r  being drained            f  full
//   w  a learner that is whole  e  up with an empty folder  c  up after a crash
//   x  cannot reach node 1      h  on the host of node 2
//   l  its disk is slow         p  answers polls late       b  so, since its disk is busy
struct Situation {
  Situation(const std::string& nodes, const pb::View& view) {
    pb::MapUpdate update;
    pb::Volume& volume = *update.mutable_volume();
    volume.set_version(1);
    *volume.mutable_settings() = default_settings();
    volume.mutable_settings()->set_group_size(kGroup.size);
    volume.mutable_settings()->set_parity(2);
    volume.mutable_settings()->set_bucket_size(100 * kMiB);
    volume.add_files()->set_buckets(kGroup.size);
    volume.mutable_files(0)->set_group_size(kGroup.size);
    *update.add_views() = view;
    update.mutable_node_list()->set_version(1);
    for (uint32_t id = 1; id <= nodes.size(); ++id) {
      pb::NodeInfo& info = *update.mutable_node_list()->add_nodes();
      info.set_id(id);
      info.set_host(std::to_string(nodes[id - 1] == 'h' ? 2 : id));
      info.set_domain(info.host());
      info.set_draining(nodes[id - 1] == 'r');
    }
    map.apply(update);
    for (uint32_t id = 1; id <= nodes.size(); ++id) hear(NodeId{id}, nodes[id - 1], view);
    for (const Time now : {kNow - 8s, kNow}) {
      for (uint32_t id = 1; id <= nodes.size(); ++id) reports.judge_pace(NodeId{id}, now, 8s);
    }
  }

  void hear(NodeId id, char state, const pb::View& view) {
    reports.add(id, state == 'o' ? Time() : kNow);
    if (state == 'd' || state == 'o') return;
    pb::Report report;
    report.set_capacity(kGiB);
    report.set_free(state == 'f' ? 0 : kGiB);
    report.set_stopping(state == 's');
    if (const pb::Seat* seat = seat_of(view, id); seat != nullptr && state != 'e') {
      pb::MemberReport& member = *report.add_members();
      *member.mutable_group() = view.group();
      member.set_position(seat->position());
      member.set_whole(seat->role() != pb::LEARNER || state == 'w');
      member.set_joined_epoch(seat->role() == pb::ABSENT ? kEpoch - 1 : kEpoch);
      member.set_running_epoch(seat->role() == pb::ABSENT || state == 'c' ? 0 : kEpoch);
      member.set_out_of_room(state == 'f');
      if (state == 'x') member.add_unheard(1);
      pb::Sealed& holdings = *member.mutable_holdings();
      holdings.set_format(kFormat);
      holdings.set_installed_epoch(member.joined_epoch());
      holdings.set_crashed(state == 'c');
      for (uint32_t column = 0; column < kGroup.size; ++column) holdings.add_columns();
    }
    report.set_sync_us(state == 'l' || state == 'b' ? 400'000 : 1000);
    report.set_request_us(state == 'l' ? 400'000 : 1000);
    for (int poll = 0; poll < 9; ++poll)
      reports.take(id, report, kNow, kNow + (state == 'p' || state == 'b' ? 300ms : 1ms));
    reports.set_up(id, true, kNow, kNow);
  }

  GroupHealth health() const { return {map, reports, histories, kNow}; }

  ClusterMap map;
  NodeReports reports{map};
  GroupHistories histories;
  SchemeRules scheme;
};

std::string outcome_of(const Situation& situation, bool accepts_loss = false) {
  const Review review = review_groups(situation.health(), situation.scheme, {}, accepts_loss);
  if (!review.changes.empty()) return text_from(review.changes.front().wanted);
  if (review.groups.empty()) return "undecided";
  if (review.groups.front().waits) return "waits";
  return review.groups.front().below_quorum ? "below quorum" : "stays";
}

struct Case {
  const char* what;
  const char* nodes;
  const char* view;
  const char* outcome;
};

void expect_outcomes(std::initializer_list<Case> cases) {
  for (const auto& [what, nodes, view, outcome] : cases)
    EXPECT_EQ(outcome_of(Situation(nodes, view_from(view))), outcome) << what;
}

TEST(Policies, OfFailover) {
  expect_outcomes({
      {"all are well", "uuuuu", "1 2 3 4", "stays"},
      {"a node dies", "duuuu", "1 2 3 4", "1- 2 3 4"},
      {"two die", "duudu", "1 2 3 4", "1- 2 3 4-"},
      {"three die", "duddu", "1 2 3 4", "below quorum"},
      {"it has time left to return", "duuuu", "1- 2 3 4", "stays"},
      {"it returns", "uuuuu", "1- 2 3 4", "1+ 2 3 4"},
      {"its time is up", "ouuuu", "1- 2 3 4", "5+ 2 3 4"},
      {"the spare is full", "ouuuf", "1- 2 3 4", "stays"},
      {"the spare shares a member's host", "ouuuh", "1- 2 3 4", "stays"},
      {"the spare is being drained", "ouuur", "1- 2 3 4", "stays"},
      {"a folder is lost", "euuuu", "1 2 3 4", "1+ 2 3 4"},
      {"a learner is at work", "uuuuu", "1+ 2 3 4", "stays"},
      {"a learner is whole", "wuuuu", "1+ 2 3 4", "1+ 2 3 4"},
      {"a learner's disk fills", "fuuuu", "1+ 2 3 4", "5+ 2 3 4"},
      {"a node is stopping", "suuuu", "1 2 3 4", "1- 2 3 4"},
      {"it cannot be spared", "sdduu", "1 2- 3- 4", "stays"},
      {"two cannot reach a third", "uuxxu", "1 2 3 4", "1- 2 3 4"},
      {"all have crashed and are back", "ccccu", "1 2 3 4", "1 2 3 4"},
      {"all have crashed and one is missing", "cccdu", "1 2 3 4", "waits"},
      {"a parity member that ran on vouches", "ccudu", "1 2 3 4", "1 2 3 4-"},
  });
}

TEST(Policies, OfSlowNodes) {
  expect_outcomes({
      {"a disk is slow", "luuuu", "1 2 3 4", "1- 2 3 4"},
      {"a node answers late", "puuuu", "1 2 3 4", "1- 2 3 4"},
      {"only since its disk is busy", "buuuu", "1 2 3 4", "stays"},
      {"it is the last parity", "lduuu", "1 2- 3 4", "stays"},
      {"a learner's disk fills, and the spare is slow", "fuuul", "1+ 2 3 4", "5+ 2 3 4"},
      {"a node is drained, and the spare is slow", "ruuul", "1 2 3 4", "stays"},
  });
}

TEST(Policies, OfMoves) {
  expect_outcomes({
      {"a node is drained", "ruuuu", "1 2 3 4", "1 2 3 4 5>0"},
      {"two members share a host", "uuuhu", "1 2 3 4", "1 2 3 4 5>3"},
      {"the only spare is full", "ruuuf", "1 2 3 4", "stays"},
      {"the successor is at work", "ruuuu", "1 2 3 4 5>0", "stays"},
      {"the successor is whole", "ruuuw", "1 2 3 4 5>0", "5+ 2 3 4"},
      {"its holder is away", "duuuw", "1- 2 3 4 5>0", "stays"},
      {"its holder is back", "uuuuw", "1- 2 3 4 5>0", "1+ 2 3 4 5>0"},
      {"its holder's time is up", "ouuuw", "1- 2 3 4 5>0", "5+ 2 3 4"},
      {"its holder has lost its folder", "euuuw", "1- 2 3 4 5>0", "5+ 2 3 4"},
      {"the successor dies", "ruuud", "1 2 3 4 5>0", "1 2 3 4"},
      {"the successor's disk fills", "ruuuf", "1 2 3 4 5>0", "1 2 3 4"},
  });
}

TEST(Policies, OfParity) {
  expect_outcomes({
      {"a group lacks parity", "uuuu", "1 2 3", "1 2 3 4+"},
      {"no domain is left for it", "uuu", "1 2 3", "stays"},
      {"a group has too much", "uuuuu", "1 2 3 4 5", "1 2 3 4"},
      {"the one too many is away", "uuuud", "1 2 3 4 5-", "stays"},
      {"its time is up", "uuuuo", "1 2 3 4 5-", "1 2 3 4"},
      {"it makes up for a member that is away", "duuuu", "1- 2 3 4 5", "stays"},
  });
}

TEST(Policies, WaitForAMemberThatMayHoldMoreUntilItsTimeIsUpOrTheLossIsAccepted) {
  Situation situation("cccdu", view_from("1 2 3 4"));
  EXPECT_EQ(outcome_of(situation, true), "1 2 3 4-");
  const Time first = kNow - from_milliseconds(situation.map.settings().rebuild_after_ms());
  situation.histories[kGroup].waiting_since = first + 1ms;
  EXPECT_EQ(outcome_of(situation), "waits");
  situation.histories[kGroup].waiting_since = first;
  EXPECT_EQ(outcome_of(situation), "1 2 3 4-");
}

TEST(Policies, DecideNothingOnReportsFromBeforeTheLastChange) {
  Situation situation("duuuu", view_from("1 2 3 4"));
  situation.histories[kGroup].changed_at = kNow + 1ms;
  EXPECT_EQ(outcome_of(situation), "undecided");
}

// Whether the first group of an lhg volume may go on without node 1, beside a second group.
bool does_without_first_lane(const char* nodes, const char* first, const char* second,
                             std::optional<Position> second_drops = {}, bool is_gathered = false) {
  Situation situation(nodes, view_from(first));
  constexpr GroupId kSecond{kGroup.file, 1, kGroup.size};
  pb::MapUpdate update;
  *(*update.add_views() = view_from(second)).mutable_group() = to_message(kSecond);
  *update.mutable_volume() = situation.map.volume();
  update.mutable_volume()->set_version(2);
  update.mutable_volume()->mutable_files(0)->set_buckets(2 * kGroup.size);
  update.mutable_volume()->set_recovered_term(is_gathered ? 1 : 0);
  situation.map.apply(update);
  situation.histories[kSecond].dropping = second_drops;
  const pb::View& view = *situation.map.view(kGroup);
  return LaneDamage(situation.health(), false).may_do_without(view, view.seats(0));
}

TEST(Policies, OfLanesNeverLetALearnerMissWritesWhileAnotherLaneIsLeftOut) {
  EXPECT_TRUE(does_without_first_lane("duu", "1+ 2 3", "1+ 2 3"));
  EXPECT_TRUE(does_without_first_lane("duu", "1+ 2 3", "1- 2 3"));
  EXPECT_FALSE(does_without_first_lane("duu", "1+ 2 3", "1 2- 3"));
  EXPECT_FALSE(does_without_first_lane("duu", "1+ 2 3", "1 2+ 3"));
  EXPECT_FALSE(does_without_first_lane("duu", "1+ 2 3", "1+ 2 3", Position{1}));
  EXPECT_FALSE(does_without_first_lane("wuu", "1+ 2 3", "1 2- 3")) << "it is to be excluded";
  EXPECT_TRUE(does_without_first_lane("euu", "1+ 2 3", "1 2- 3")) << "it has nothing to keep";
  EXPECT_TRUE(does_without_first_lane("duud", "1+ 2 3", "1 2 4"));
  EXPECT_FALSE(does_without_first_lane("duud", "1+ 2 3", "1 2 4", {}, true))
      << "the second view may have been superseded";
}

TEST(Policies, OfLanesCallAPromotionOffIfTheLearnerDoesNotAnswer) {
  const auto needed = [](const char* nodes, const char* wanted) {
    const pb::View old = view_from("1+ 2 3");
    ViewPlan plan{view_from(wanted)};
    constrain_to_lanes(Situation(nodes, old).health(), old, plan);
    return std::ranges::count(plan.needed, Position{0}) == 1;
  };
  EXPECT_TRUE(needed("wuu", "1+ 2 3"));
  EXPECT_TRUE(needed("wdu", "1+ 2- 3"));
  EXPECT_FALSE(needed("wuu", "1- 2 3")) << "the review has found that it can be spared";
  EXPECT_FALSE(needed("uuu", "1+ 2 3")) << "it is not whole";
}

TEST(Policies, OfLanesCountALearnerAsGoneWhileItIsBeingLeftOut) {
  const pb::View old = view_from("1+ 2 3");
  ViewPlan plan{view_from("1- 2 3")};
  constrain_to_lanes(Situation("wuu", old).health(), old, plan);
  EXPECT_EQ(plan.dropping, Position{0});
}

TEST(Policies, GiveANewGroupOnlyNodesThatAreUpStayAndHaveRoom) {
  const Situation situation("uuuufdrs", view_from("1 2 3 4"));
  Placement placement(situation.health(), situation.scheme);
  const auto view = placement.new_group({FileId::kBlocks, 1, 2}, 3, 1);
  ASSERT_TRUE(view);
  std::set<uint32_t> nodes;
  for (const pb::Seat& seat : view->seats()) nodes.insert(seat.node());
  EXPECT_THAT(nodes, testing::ElementsAre(1, 2, 3, 4));
}

// The buckets after the step that is due, where each is so many percent full.
uint32_t buckets_after_step(const std::vector<uint64_t>& loads) {
  Situation situation("u", view_from("1"));
  pb::MapUpdate update;
  *update.mutable_volume() = situation.map.volume();
  update.mutable_volume()->set_version(2);
  update.mutable_volume()->mutable_files(0)->set_buckets(loads.size());
  pb::Report report;
  for (uint32_t bucket = 0; bucket < loads.size(); ++bucket) {
    pb::MemberReport& member = *report.add_members();
    *member.mutable_group() = to_message(GroupId{kGroup.file, bucket / kGroup.size, kGroup.size});
    member.set_joined_epoch(kEpoch);
    *(*update.add_views() = view_from("1")).mutable_group() = member.group();
    pb::BucketReport& load = *member.add_buckets();
    load.set_column(bucket % kGroup.size);
    load.set_open(true);
    load.set_level(FileImage(1, loads.size()).level_of(BucketId{bucket}));
    load.set_data_bytes(loads[bucket] * kMiB);
  }
  situation.map.apply(update);
  situation.reports.take(NodeId{1}, report, kNow, kNow);
  const auto next = due_step(situation.map, situation.reports, situation.scheme, kGroup.file);
  return next ? next->buckets() : loads.size();
}

TEST(Policies, OfGrowth) {
  EXPECT_EQ(buckets_after_step({100, 100}), 2) << "no bucket is over its size";
  EXPECT_EQ(buckets_after_step({101, 61}), 3) << "one is, and the mean is over 80%";
  EXPECT_EQ(buckets_after_step({150, 10}), 2) << "one huge directory";
  EXPECT_EQ(buckets_after_step({1, 1, 1}), 4) << "a group splits whole";
  EXPECT_EQ(buckets_after_step({15, 15, 15, 15}), 4) << "30% with a group less";
  EXPECT_EQ(buckets_after_step({14, 15, 15, 15}), 3) << "under 30%";
  EXPECT_EQ(buckets_after_step({0, 0}), 2) << "the last group stays";
}

TEST(Policies, OfTheAutomaticBucketSize) {
  Situation situation("uuuuuuuu", view_from("1 2 3 4"));
  const auto size_at = [&](uint64_t load) {
    return bucket_size_for(situation.map, kGroup.file, load);
  };
  EXPECT_EQ(size_at(3072 * kGiB), 100 * kMiB) << "a size that was given";
  pb::MapUpdate update = situation.map.changes_since(0);
  update.mutable_volume()->set_version(2);
  update.mutable_volume()->mutable_settings()->set_auto_bucket_size(true);
  situation.map.apply(update);
  EXPECT_EQ(size_at(kGiB), 100 * kMiB);
  // 512 groups of 2 + 2 give each of the 8 nodes 256 seats.
  EXPECT_EQ(size_at(4096 * kGiB), 5 * kGiB);
}

}  // namespace
}  // namespace lhrs
