// Taghipour's Table 3 model for TMB, with its transition probabilities in closed form. benchmark_tmb.R fits it.
#include <TMB.hpp>

enum Event { NO_TEST, NEGATIVE, SCREEN_DETECTED, CLINICAL, DEATH };

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(rows);  // of each woman
  DATA_VECTOR(time);
  DATA_IVECTOR(event);
  DATA_MATRIX(onset_design);
  DATA_MATRIX(death_design);
  PARAMETER_VECTOR(onset_effects);
  PARAMETER_VECTOR(death_effects);
  PARAMETER(log_progression);
  PARAMETER(logit_sensitivity);

  vector<Type> log_onset = onset_design * onset_effects;
  vector<Type> log_death = death_design * death_effects;
  Type progression = exp(log_progression);
  Type sensitivity = invlogit(logit_sensitivity);
  Type loglik = 0;
  int first = 0;
  for (int woman = 0; woman < rows.size(); woman++) {
    int last = first + rows(woman) - 1;
    Type onset = exp(log_onset(woman));
    Type inflow = onset / (progression - onset);
    Type healthy = 1;
    Type preclinical = 0;
    for (int row = first + 1; row <= last; row++) {
      Type gap = time(row) - time(row - 1);
      Type no_onset = exp(-onset * gap);
      Type no_progression = exp(-progression * gap);
      preclinical = preclinical * no_progression + healthy * inflow * (no_onset - no_progression);
      healthy *= no_onset;
      if (event(row) == NEGATIVE) preclinical *= 1 - sensitivity;
    }
    if (event(last) == SCREEN_DETECTED) loglik += log(preclinical * sensitivity);
    else if (event(last) == CLINICAL) loglik += log(preclinical * progression);
    else loglik += log(healthy + preclinical);
    // Death is as likely from either state, so it factors out.
    if (event(last) == DEATH) loglik += log_death(woman);
    loglik -= exp(log_death(woman)) * (time(last) - time(first));
    first = last + 1;
  }
  return -loglik;
}
