#include "server/coordinator/failover/quorum.h"

#include "common/addressing/scheme_registry.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

// Two data buckets and two parity buckets, on the nodes 1 to 4, in epoch 10.
class Quorums : public testing::Test {
 protected:
  Quorums() {
    *view_.mutable_group() = to_message(GroupId{FileId::kBlocks, 0, 2});
    view_.set_epoch(10);
    for (uint32_t position = 0; position < 4; ++position) {
      pb::Seat& seat = *view_.add_seats();
      seat.set_position(position);
      seat.set_node(position + 1);
      seat.set_role(pb::ACTIVE);
    }
  }

  // Its columns end with Δ-record 7 of epoch 5.
  pb::Sealed& hear(uint32_t node, bool crashed, uint64_t epoch = 10) {
    pb::Sealed& sealed = (heard_[NodeId{node}] = {Position{node - 1}}).sealed;
    sealed.set_format(kFormat);
    sealed.set_whole(true);
    sealed.set_crashed(crashed);
    sealed.set_joined_epoch(epoch);
    sealed.set_installed_epoch(epoch);
    for (int number = 0; number < 2; ++number) {
      pb::Sealed::Column& column = *sealed.add_columns();
      column.set_last_epoch(5);
      column.set_applied(7);
    }
    return sealed;
  }
  Quorum quorum() const { return {view_, *scheme_, heard_}; }

  std::unique_ptr<Scheme> scheme_ = must(make_scheme(tiny_settings(2, 2), {FileId::kBlocks, 0, 2}));
  pb::View view_;
  Holdings heard_;
};

TEST_F(Quorums, AwaitOnlyTheHoldersOfColumnsForWhichNobodyVouches) {
  hear(1, true);
  hear(2, false);
  EXPECT_THAT(quorum().awaited(), ElementsAre(NodeId{3}, NodeId{4}));
  hear(3, true);
  EXPECT_THAT(quorum().awaited(), ElementsAre(NodeId{4}));
  hear(3, false);
  EXPECT_THAT(quorum().awaited(), IsEmpty());
}

TEST_F(Quorums, AwaitNobodyForAnEpochThatNeverStarted) {
  hear(1, true);
  hear(2, true).set_installed_epoch(9);
  EXPECT_THAT(quorum().awaited(), IsEmpty());
}

TEST_F(Quorums, TakeNoProofFromAnEmptyFolderThatAFailedAttemptHasPrepared) {
  hear(2, true);
  hear(4, true);
  pb::Sealed& wiped = hear(3, false, 11);
  wiped.set_whole(false);
  wiped.set_installed_epoch(0);
  EXPECT_THAT(quorum().awaited(), ElementsAre(NodeId{1}));
  heard_.erase(NodeId{4});
  EXPECT_FALSE(quorum().reaches_followers(0));
}

TEST_F(Quorums, CountAnAbsentMemberAsCompleteOnlyWhileNoNoticeWasGiven) {
  view_.mutable_seats(2)->set_role(pb::ABSENT);
  view_.mutable_seats(3)->set_role(pb::ABSENT);
  pb::Sealed& observer = hear(2, false);
  hear(3, false, 9);
  EXPECT_FALSE(quorum().is_complete(NodeId{3}));
  view_.mutable_baseline()->set_epoch(10);
  *view_.mutable_baseline()->add_columns() = make_stamp(Epoch{5}, DeltaNumber{7});
  EXPECT_TRUE(quorum().is_complete(NodeId{3}));
  observer.mutable_columns(0)->set_noticed(true);
  EXPECT_FALSE(quorum().is_complete(NodeId{3}));
}

}  // namespace
}  // namespace lhrs::sim
