#include "tests/sim/history.h"

#include <array>
#include <map>
#include <set>
#include <utility>

namespace lhrs::sim {
namespace {

// Wing and Gong's search, which remembers the states that have failed.
class Search {
 public:
  // It tries only orders in which at most `unanswered` calls without an answer follow each other.
  Search(const std::vector<Event>& history, size_t unanswered)
      : history_(history), done_(history.size()), most_unanswered_(unanswered) {}

  // `values` are those since the last durable call; the last is the current one.
  bool explains_rest(std::vector<Value> values) {
    Time horizon = kNever;
    for (size_t i = 0; i < history_.size(); ++i) {
      if (!done_[i]) horizon = std::min(horizon, history_[i].end);
    }
    if (horizon == kNever) return true;
    // A power cut goes back to one value, so each needs only one try, whatever the others are.
    if (const auto tried = failed_.find({done_, values.back()}); tried != failed_.end()) {
      Value current = values.back();
      std::erase_if(values, [&](const Value& value) { return tried->second.contains(value); });
      if (values.empty()) return false;
      values.push_back(std::move(current));
    }
    for (size_t i = 0; i < history_.size(); ++i) {
      // Nothing is gained by putting off a call that fits now and changes nothing.
      Value value = values.back();
      if (done_[i] || !history_[i].only_looks || history_[i].start > horizon ||
          !history_[i].apply(value))
        continue;
      done_[i] = true;
      const size_t run = std::exchange(unanswered_, 0);
      if (explains_rest(values)) return true;
      unanswered_ = run;
      done_[i] = false;
      return false;
    }
    for (const bool answered : {true, false}) {
      if (!answered && unanswered_ == most_unanswered_) break;
      for (size_t i = 0; i < history_.size(); ++i) {
        const Event& event = history_[i];
        if (done_[i] || event.start > horizon || (event.end != kNever) != answered) continue;
        done_[i] = true;
        const size_t run = std::exchange(unanswered_, answered ? 0 : unanswered_ + 1);
        if (try_next(event, values)) return true;
        unanswered_ = run;
        done_[i] = false;
      }
    }
    failed_[{done_, values.back()}].insert(values.begin(), values.end());
    return false;
  }

 private:
  bool try_next(const Event& event, std::vector<Value> values) {
    if (event.power_cut) {
      return std::any_of(values.rbegin(), values.rend(),
                         [this](const Value& value) { return explains_rest({value}); });
    }
    Value value = values.back();
    if (!event.apply(value)) return false;
    if (event.durable || !power_cut_ahead()) values.clear();
    if (values.empty() || values.back() != value) values.push_back(std::move(value));
    return explains_rest(values);
  }

  bool power_cut_ahead() const {
    for (size_t i = 0; i < history_.size(); ++i) {
      if (history_[i].power_cut && !done_[i]) return true;
    }
    return false;
  }

  const std::vector<Event>& history_;
  std::vector<bool> done_;
  size_t most_unanswered_;
  size_t unanswered_ = 0;
  // By the calls that are done and the current value.
  std::map<std::pair<std::vector<bool>, Value>, std::set<Value>> failed_;
};

}  // namespace

bool is_linearizable(const std::vector<Event>& history) {
  // At each dead end, the full search tries every subset of the unanswered calls.
  return std::ranges::any_of(std::array<size_t, 3>{1, 2, SIZE_MAX}, [&](size_t unanswered) {
    return Search(history, unanswered).explains_rest({Value()});
  });
}

}  // namespace lhrs::sim
