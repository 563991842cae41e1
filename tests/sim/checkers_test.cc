#include <gtest/gtest.h>

#include "tests/sim/history.h"
#include "tests/sim/namespace_model.h"

namespace lhrs::sim {
namespace {

Event put(const char* text, int start, int end, bool durable = false) {
  return {[text](Value& value) { return (value = text).has_value(); }, Time(start * 1s),
          Time(end * 1s), durable};
}

Event get(const Value& seen, int start, int end) {
  return {[seen](Value& value) { return value == seen; }, Time(start * 1s), Time(end * 1s)};
}

TEST(HistoryChecker, RefusesAStaleRead) {
  EXPECT_TRUE(is_linearizable({put("a", 1, 4), get({}, 2, 3), get("a", 3, 5)}));
  EXPECT_FALSE(is_linearizable({put("a", 1, 2), get({}, 3, 4)}));
  EXPECT_FALSE(is_linearizable({put("a", 1, 9), get("a", 2, 3), get({}, 4, 5)}));
}

TEST(HistoryChecker, GetsPastADeadEndAmongManyUnansweredCalls) {
  std::vector<Event> history(40, put("never", 0, 0));
  for (Event& event : history) event.end = kNever;
  history.insert(history.end(),
                 {put("a", 1, 4), put("b", 2, 3), get("a", 5, 6), get("never", 7, 8)});
  EXPECT_TRUE(is_linearizable(history));
}

TEST(HistoryChecker, LetsAPowerCutUndoOnlyWhatWasNotSynced) {
  const Event cut{{}, Time(5s), Time(5s), false, true};
  EXPECT_TRUE(is_linearizable({put("a", 1, 2, true), put("b", 3, 4), cut, get("a", 6, 7)}));
  EXPECT_FALSE(is_linearizable({put("a", 1, 2), put("b", 3, 4, true), cut, get("a", 6, 7)}));
}

TEST(HistoryChecker, GetsPastADeadEndBehindManyOrdersOfUnsyncedCalls) {
  std::vector<Event> history;
  for (int round = 0; round < 20; ++round) {
    for (const char* text : {"a", "b", "c"}) history.push_back(put(text, 2 * round, 2 * round + 1));
  }
  history.push_back({{}, Time(50s), Time(50s), false, true});
  history.push_back(get("d", 51, 52));
  EXPECT_FALSE(is_linearizable(history));
  history.insert(history.begin(), put("d", 0, 1));
  EXPECT_TRUE(is_linearizable(history));
}

TEST(NamespaceChecker, RefusesTwoWinnersOfOneName) {
  const NameCall first{NameCall::Kind::kCreate, {0, "a"}, {}, 1, NameCall::Outcome::kDone};
  NameCall second = first;
  second.label = 2;
  EXPECT_FALSE(NamespaceModel().advance({first, second}));
  second.outcome = NameCall::Outcome::kRefused;
  EXPECT_TRUE(NamespaceModel().advance({second, first}));
}

}  // namespace
}  // namespace lhrs::sim
